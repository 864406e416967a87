"""The law of the arms as arrays by cluster, with the clusters pooled into a few batches."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from bipclust_spark.analysis.cluster_sums import Floats
from bipclust_spark.randomization.law import Integers, Randomization

# The error is estimated from about this many sums. More would not make it noticeably steadier.
_BATCHES = 500


@dataclass(frozen=True)
class Draw:
    """Arms are numbered by their place in `names`, where control is 0.

    A batch holds random clusters of one arm and one stratum, whose sums are only needed together.
    Up to `_BATCHES` clusters, each is a batch of its own.
    """

    names: tuple[Any, ...]
    batch: Integers  # By cluster.
    law: Randomization  # Of the batches.
    chances: Floats  # Strata × arms: the probability of each arm.
    stratum_sizes: Integers  # In clusters.

    @classmethod
    def of(cls, law: Randomization, control: Any) -> Draw:
        found = np.unique(law.arms, return_inverse=True)
        names = (control, *(name for name in found[0].tolist() if name != control))
        arm = np.array([names.index(name) for name in found[0].tolist()])[found[1]]
        group = law.strata * len(names) + arm
        counts = np.bincount(group, minlength=(law.strata.max() + 1) * len(names))
        # A small arm keeps at least 20 batches, or all of its clusters, to show its variance.
        batches = np.maximum(counts // -(-len(arm) // _BATCHES), np.minimum(counts, 20))
        # Dealt in their own order, which may go with their size, clusters would make batches that
        # are more alike than chance makes them, and so hide variance.
        order = np.lexsort((_scrambled(len(arm)), group))
        rank = np.empty(len(arm), dtype=int)
        rank[order] = np.arange(len(arm)) - np.repeat(np.cumsum(counts) - counts, counts)
        batch = (np.cumsum(batches) - batches)[group] + rank % batches[group]
        strata, arms = np.divmod(np.repeat(np.arange(len(counts)), batches), len(names))
        counts = counts.reshape(-1, len(names))
        sizes = counts.sum(axis=1)
        law = Randomization(arms, strata)
        return cls(names, batch.astype(np.int32), law, counts / sizes[:, None], sizes)

    @property
    def batches(self) -> int:
        return len(self.law.arms)

    @property
    def treatments(self) -> int:
        return len(self.names) - 1

    @property
    def is_pooled(self) -> bool:
        return self.batches < len(self.batch)

    @cached_property
    def centred(self) -> Floats:
        """Batches × treatments: whether a batch drew the treatment, less its chance to."""
        drew = np.eye(len(self.names))[self.law.arms]
        return np.asarray(drew - self.chances[self.law.strata])[:, 1:]

    def p_value(self, totals: Floats, arm: int) -> float:
        """Whether `totals` by batch differ between `arm` and control more than in other draws.

        It is the normal approximation to the randomization test, with the exact variance.
        """
        strata, arms = self.law.strata, self.law.arms
        compared = (arms == arm) | (arms == 0)
        clusters, totals = np.bincount(self.batch) * compared, totals * compared
        count = np.maximum(np.bincount(strata, clusters), 1)[strata]
        chance = np.bincount(strata, clusters * (arms == arm))[strata] / count
        net = totals - clusters * np.bincount(strata, totals)[strata] / count
        variance = (chance * (1 - chance) * count / np.maximum(count - 1, 1)) @ net**2
        if variance <= 1e-20 * max(float(totals @ totals), 1e-6):  # Only rounding varies.
            return 1.0
        return float(2 * special.ndtr(-abs(net[arms == arm].sum()) / np.sqrt(variance)))

    def variance(self, parts: Floats) -> float:
        """The variance over draws of Σ parts[batch, its arm], for two arms in one stratum."""
        chance, gaps = self.chances[0, 1], parts[:, 1] - parts[:, 0]
        return float(chance * (1 - chance) * gaps.var(ddof=1) * len(gaps))

    def against_control(self) -> Floats:
        """Strata × arms × treatments: the inverse-probability weight of an arm in each contrast.

        A stratum that lacks the treatment or control has no part in their contrast.
        """
        inverse = np.divide(1, self.chances, out=0 * self.chances, where=self.chances > 0)
        weights = inverse[:, :, None] * np.eye(len(self.names))
        both = (self.chances[:, 1:] > 0) & (self.chances[:, :1] > 0)
        return np.asarray((weights[:, :, 1:] - weights[:, :, :1]) * both[:, None, :])


def _scrambled(count: int) -> NDArray[np.uint64]:
    """The first outputs of SplitMix64. NumPy promises no stable stream across its releases."""
    state = np.arange(1, count + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return state
