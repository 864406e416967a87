"""How `total` weighs the size classes of items, and how far it pools their slopes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bipclust_spark.analysis.cluster_sums import Floats
from bipclust_spark.analysis.events.cells import CellSums
from bipclust_spark.randomization.law import Integers

# The candidates for the variance between items, as a multiple of that between an item's views.
_VARIANCE_RATIOS = 2.0 ** np.arange(-20, 5)
# In the noise of a class, that model counts for as much as this many of the class's own items.
_MODEL_ITEMS = 5
# The candidates for the standard deviation of γ's step between classes, as a share of γ's size.
# The first is taken unless another lowers the deviance by `_EVIDENCE`. That has to be rare by
# chance, since slopes that are not pooled are very noisy.
_STEPS, _EVIDENCE = (0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0), 12.0
# The error also allows for each class's γ being off by this share of γ's size, which the data of a
# small log can't rule out.
_ALLOWANCE = 0.28


class Noise(NamedTuple):
    """With these `weights`, the variance of a class's equation is `deviation`² times its slope."""

    weights: Floats  # By class.
    deviation: float  # The standard deviation of a view's outcome, apart from its item's effect.


class Pooling(NamedTuple):
    """A ridge penalty on the steps in γ, and how far each parameter may be from what it implies."""

    penalty: Floats  # Parameters × parameters.
    allowance: Floats

    def error(self, weights: Floats) -> float:
        """The standard deviation of the bias of an estimate that gives its equations `weights`."""
        missed = self.penalty @ weights  # How much of each parameter the estimate leaves out.
        return max(math.sqrt(abs(weights @ missed)), math.hypot(*self.allowance * missed))


def item_noise(cells: CellSums, columns: Sequence[int], mix: Floats) -> Noise:
    """The weights of generalized least squares, with a random effect for each item.

    The mean square between items of n views is σ² (1 + ρ n). Both constants are fitted by maximum
    likelihood, without the arms. A class with many items then goes by its own mean square.
    """
    seen, picked = cells.items > 0, list(columns)
    views, df = cells.moves[seen, 0], cells.items[seen] - 1
    total = cells.plain[seen, -cells.squares.shape[1] :][:, picked] @ mix
    squares = mix @ cells.squares[seen][:, picked][:, :, picked] @ mix - total**2 / views
    inflation = 1 + _VARIANCE_RATIOS[:, None] * views / cells.items[seen]
    variances = (squares.clip(0) / inflation) @ (df > 0) / max(df.sum(), 1)
    best = np.argmin(df.sum() * np.log(variances + 1e-300) + np.log(inflation) @ df)
    weights = np.zeros(len(seen))
    own = squares.clip(0) / variances[best] if variances[best] else df * inflation[best]
    blended = (own + _MODEL_ITEMS * inflation[best]) / (df + _MODEL_ITEMS)
    weights[seen] = views / cells.totals[seen, 0] / blended
    return Noise(weights, math.sqrt(variances[best]))


def one_slope(classes: int, count: int) -> Floats:
    """The matrix that makes all parameters from a β and a single γ for each treatment."""
    return np.vstack([np.eye(count, 2 * count), *[np.eye(count, 2 * count, count)] * classes])


def pool_slopes(parts: Floats, classes: Integers, count: int) -> Pooling:
    """The pooling for `count` treatments, whose outcome has been scaled to a noise of 1.

    `parts` is batches × equations × (parameters, outcome): what each batch adds to each equation.

    The size of γ is that of one slope for all classes. Since that may be too noisy to tell, it is
    taken to be at least half of β, and half of its own standard error. The step between classes is
    chosen by the marginal likelihood.
    """
    slopes, scores = parts[:, :, :-1].sum(axis=0), parts[:, :, -1].sum(axis=0)
    common = one_slope(len(classes), count)
    inverse = np.linalg.inv(common.T @ slopes @ common)
    fitted, noise = inverse @ common.T @ scores, np.abs(np.diag(inverse)[count:])
    size = np.max([fitted[count:] ** 2 - noise, fitted[:count] ** 2 / 4, noise / 4], axis=0)
    steps = np.diff(np.eye(len(classes)), axis=0) / np.sqrt(np.diff(classes))[:, None]
    precision = np.kron(steps.T @ steps, np.diag(1 / size))

    # One outlier must not pass for evidence, so a class counts as at least as noisy as it looks.
    left, own = (parts @ np.append(-common @ fitted, 1))[:, count:], slopes[count:, count:]
    scale = np.clip(np.diag(own) / ((left**2).sum(axis=0) + 1e-300), 0, 1)
    left, own = scale * left.sum(axis=0), scale[:, None] * own

    def deviance(step: float) -> float:
        both = own + precision / step**2
        fit = np.linalg.slogdet(both)[1] - left @ np.linalg.solve(both, left)
        return float(fit + 2 * count * len(steps) * np.log(step) + _EVIDENCE * (step > _STEPS[0]))

    penalty = np.pad(precision / min(_STEPS, key=deviance) ** 2, (count, 0))
    return Pooling(penalty, np.pad(np.tile(_ALLOWANCE * np.sqrt(size), len(classes)), (count, 0)))
