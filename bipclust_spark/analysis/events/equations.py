"""The estimating equations of `total`, their solution, and its error.

For a view with the arm z and the recentred exposure r (see `cells`), on an item of size class b:

    y = α[b] + β z + γ[b] r + noise

β makes the mean residual equal between arms, and each γ[b] makes it uncorrelated with r. Both hold
because the arms were drawn at random, whatever else differs between units and items.

Small items say most about γ, since their exposure varies most, while large ones hold most of the
views. So the γ[b] are pooled in part: neighbouring classes are taken to differ by a random step of
modest size. A small log then gets nearly one slope, and a large one a slope for each class. What
the steps leave uncertain is part of the error.

Each equation is a sum over batches of a multiplier, which the batch's arm decides, times a sum of
residuals. That gives the variance, as for shift-share designs (Adão, Kolesár and Morales), and a
randomization test.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bipclust_spark.analysis.cluster_sums import Floats
from bipclust_spark.analysis.events.cells import CellSums, class_means
from bipclust_spark.analysis.events.direct import direct_sums
from bipclust_spark.analysis.events.draw import Draw
from bipclust_spark.analysis.events.item_classes import Pooling, item_noise, one_slope, pool_slopes
from bipclust_spark.analysis.events.sums import EventSums
from bipclust_spark.analysis.trial import NotEstimable
from bipclust_spark.randomization.law import Integers

# An exposure whose variance is under this share of the largest possible is constant.
_CONSTANT = 1e-14
# What is left of a matrix below this share of its entries is rounding error.
_SINGULAR = 1e-9


class Contributions(NamedTuple):
    """How an estimate's error is made up. Both arrays are batches × arms.

    An entry of `errors` is what a batch would add to the error in that arm. If the true value were
    larger by 1, the entry would fall by that of `slopes`. In the arms that were drawn the slopes
    add up to about 1, and are the batches' leverages.
    """

    errors: Floats
    slopes: Floats


class Equations:
    """The fit of some outcome columns. The parameters are each β, then each γ by class and arm.

    `columns` picks the outcomes among those of `sums`. They share their weights, which suit the
    outcome that is their sum with the factors `mix`. A *gradient* is that of an estimate in the
    `coefficients`, which are parameters × columns.
    """

    def __init__(self, sums: EventSums, columns: list[int], mix: Floats) -> None:
        cells, draw = sums.cells, sums.draw
        self._law, count = draw.law, draw.treatments
        self.classes = np.flatnonzero(cells.moves[:, 1] > 1e-9 * cells.moves[:, 0])
        self.noise = item_noise(cells, columns, mix)
        spillovers = _spillover_sums(cells, self.classes, columns, self.noise.weights)
        direct, self._direct_allowance = direct_sums(sums, self.classes, columns, mix)
        by_equation = np.stack([direct, *spillovers], axis=1)
        self._sums = np.repeat(by_equation, count, axis=1)  # The treatments share their sums.
        self._multipliers = _multipliers(draw, len(self.classes))
        self._drawn = self._multipliers[draw.law.strata, draw.law.arms]
        parts = self._drawn[:, :, None] * self._sums
        whole = parts.sum(axis=0)
        slopes, scores = whole[:, : len(whole)], whole[:, len(whole) :]

        _require_variation(slopes, count, float(self.noise.weights @ cells.totals[:, 0]))
        self._pooling = Pooling(np.zeros(slopes.shape), np.zeros(len(slopes)))
        if len(self.classes) > 1:
            outcome = parts[:, :, len(whole) :] @ mix / (self.noise.deviation or 1.0)
            scaled = np.dstack([parts[:, :, : len(whole)], outcome])
            self._pooling = pool_slopes(scaled, self.classes, count)
        self._inverse = np.linalg.inv(slopes + self._pooling.penalty)
        self.coefficients = self._inverse @ scores
        self._residuals = self._sums @ np.vstack([-self.coefficients, np.eye(len(columns))])

    def contributions(self, gradient: Floats, *, no_effect: bool = False) -> Contributions:
        """With `no_effect`, the residuals are those of a treatment that does nothing."""
        weights, size = self._inverse.T @ gradient, len(gradient)
        residuals = self._sums[:, :, size:] if no_effect else self._residuals
        multipliers = self._multipliers[self._law.strata]
        # Of all changes in the coefficients that raise the value by 1, this is the likeliest.
        errors = self._inverse @ (self._drawn[:, :, None] * residuals)
        direction = np.tensordot(np.tensordot(errors, gradient), errors, axes=1)
        if not np.sum(direction * gradient) > 0:
            direction = gradient
        moved = self._sums[:, :, :size] @ direction / (np.sum(direction * gradient) or 1.0)
        return Contributions(
            *(np.einsum("kai,kic,ic->ka", multipliers, x, weights) for x in (residuals, moved))
        )

    def allowance(self, gradient: Floats) -> float:
        """The standard deviation of the bias from pooling the slopes and weighting the units."""
        pooling = self.noise.deviation * self._pooling.error(self._inverse.T @ gradient[:, 0])
        direct = self._direct_allowance
        return math.hypot(pooling, *direct * gradient[: len(direct), 0])


def sampling_variance(parts: Contributions, draw: Draw) -> tuple[float, float]:
    """The variance over draws of the arms, and its degrees of freedom.

    It is Neyman's, from the spread of the batches within each arm and stratum. A stratum with one
    batch in an arm, such as a pair, shows no such spread, and counts as one observation. As in CR2,
    a residual is scaled up for its leverage, and uneven leverages cost degrees of freedom.
    """
    strata, arms = draw.law.strata, draw.law.arms
    group = strata * len(draw.names) + arms
    is_thin = (np.bincount(strata, np.bincount(group)[group] == 1) > 0)[strata]
    label = np.where(is_thin, strata, len(strata) + np.arange(len(strata)))
    first, observation = np.unique(label, return_index=True, return_inverse=True)[1:]
    errors, leverages = (np.bincount(observation, x[np.arange(len(arms)), arms]) for x in parts)
    scaled = errors / np.sqrt(1 - leverages.clip(0, 0.9))

    # The thin strata are compared with each other, unless there is only one.
    group = np.unique(np.where(is_thin, -1, group)[first], return_inverse=True)[1]
    sizes = np.bincount(group)[group]
    deviations = scaled - (sizes > 1) * np.bincount(group, scaled)[group] / sizes
    variance = deviations**2 @ (sizes / np.maximum(sizes - 1, 1))
    df = min(len(group) - group.max() - 1, 1 / (leverages @ leverages + 1e-300) - 1)
    return float(variance), max(float(df), 1.0)


def _spillover_sums(
    cells: CellSums, classes: Integers, columns: list[int], weights: Floats
) -> list[Floats]:
    """For each class, batches × (parameters, outcomes): the pulls, less the class's means."""
    count = len(cells.points)
    pull = (cells.pull - cells.pull[:, :, :1] * class_means(cells.totals)) * weights[:, None]
    _, z, r, y = np.split(pull[:, classes], [1, 1 + count, 1 + 2 * count], axis=2)
    return [
        np.hstack([z[:, place], np.kron(only, r[:, place]), y[:, place, columns]])
        for place, only in enumerate(np.eye(len(classes)))
    ]


def _multipliers(draw: Draw, classes: int) -> Floats:
    """Strata × arms × equations: what a batch's sums are multiplied by if it draws that arm."""
    centred = (np.eye(len(draw.names)) - draw.chances[:, None, :])[:, :, 1:]
    return np.concatenate([draw.against_control(), np.tile(centred, classes)], axis=2)


def _require_variation(slopes: Floats, count: int, weight: float) -> None:
    """Refuse equations that have no single solution, even with one γ for all classes."""

    def least(matrix: Floats) -> float:
        return float(np.linalg.svd(matrix, compute_uv=False)[-1])

    direct = slopes[:count, :count]
    if least(direct) <= _SINGULAR * max(np.abs(direct).max(), 1.0):
        raise NotEstimable("The arms have too few events to compare.")
    if len(slopes) == count:
        return
    common = one_slope(len(slopes) // count - 1, count)
    pooled = common.T @ slopes @ common
    exposure = pooled[count:, count:]
    left = exposure - pooled[count:, :count] @ np.linalg.solve(direct, pooled[:count, count:])
    if least(left) <= max(_CONSTANT * weight, _SINGULAR * np.abs(exposure).max()):
        raise NotEstimable(
            "The treated share of an item's events does not vary within an arm, so its effect "
            "can't be estimated. That needs more clusters, and items that differ in who meets them."
        )
