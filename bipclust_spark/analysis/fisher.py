"""Fisher's randomization test: the arms are drawn again, cluster by cluster."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import chain, combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bipclust_spark.analysis.cluster_sums import Floats
from bipclust_spark.analysis.estimators.base import Trial

MOST_ENUMERATED = 200_000
_DRAWS = 9_999
_FEWEST_DRAWS = 999
_MOST_SHUFFLED = 10**8  # clusters x draws, until the draws are down to the fewest
_TIE = 1e-10


class Randomization(NamedTuple):
    p_value: float
    exact: bool


def randomization_test(
    trial: Trial, arm: Any, covariates: Sequence[str] = (), seed: int = 0
) -> Randomization:
    """How often other splits between `arm` and control differ as much, if no unit has an effect.

    Other arms stay as they are. The covariates are fitted blind to the arms, so the test is exact
    with them too.
    """
    compared = (trial.arms == arm) | (trial.arms == trial.control)
    residuals = trial.sums.totals(trial.null_residual(covariates))
    clusters = np.stack([residuals, trial.denominators], axis=1)[compared]
    in_arm = trial.arms[compared] == arm
    # The statistic is symmetric, so only the smaller side needs to be drawn.
    side = in_arm if 2 * in_arm.sum() <= len(in_arm) else ~in_arm
    count, size = len(side), int(side.sum())

    exact = bool(special.binom(count, size) <= MOST_ENUMERATED)
    if exact:
        splits = np.fromiter(chain.from_iterable(combinations(range(count), size)), np.int32)
        drawn = np.zeros((math.comb(count, size), 2))
        for members in splits.reshape(-1, size).T:
            drawn += clusters[members]
    else:  # The real split counts as one of the draws, which keeps the test valid.
        drawn = np.vstack([clusters[side].sum(axis=0), *_sample(clusters, size, seed)])

    whole = clusters.sum(axis=0)
    observed = _difference(clusters[side].sum(axis=0)[None], whole)[0]
    # Splits that tie but for rounding must count, also where the covariates explain everything.
    spread = math.sqrt(trial.sums.variance(trial.null_residual()))
    tie = _TIE * spread * trial.sums.sizes.sum() / np.abs(trial.denominators).sum()
    return Randomization(float(np.mean(_difference(drawn, whole) >= observed - tie)), exact)


def _sample(clusters: Floats, size: int, seed: int) -> Iterator[Floats]:
    """The totals of random sets of `size` clusters, a batch at a time."""
    rng, count = np.random.default_rng(seed), len(clusters)
    draws = int(np.clip(_MOST_SHUFFLED // count, _FEWEST_DRAWS, _DRAWS))
    batch = max(1, 10**6 // count)
    for start in range(0, draws, batch):
        members = np.tile(np.arange(count) < size, (min(batch, draws - start), 1)).astype(float)
        yield rng.permuted(members, axis=1) @ clusters


def _difference(side: Floats, whole: Floats) -> Floats:
    """|ratio of one side - ratio of the other|, for the splits that leave neither side empty."""
    other = whole - side
    defined = (side[:, 1] != 0) & (other[:, 1] != 0)
    side, other = side[defined], other[defined]
    return np.asarray(np.abs(side[:, 0] / side[:, 1] - other[:, 0] / other[:, 1]))
