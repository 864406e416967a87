"""The law of the draw: every way in which the arms could have fallen, and how likely each is.

The paper's balanced design (Definition 3.1) treats a fixed number of clusters, and all sets of that
size are equally likely. With strata, that holds within each stratum, and they are independent.
Estimators, tests and bias formulas ask this module, and assume no law of their own.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

Integers = NDArray[np.int_]
Floats = NDArray[np.float64]

# Assignments are handed out in batches of about this many (assignment, cluster) entries.
_BATCH_ENTRIES = 10**6


@dataclass(frozen=True)
class Randomization:
    """The arm that each cluster drew, and the stratum within which it drew it.

    Strata are numbered from 0 without gaps. A design without strata has the single stratum 0.
    """

    arms: NDArray[Any]
    strata: Integers

    @classmethod
    def of(cls, arms: ArrayLike, strata: ArrayLike | None = None) -> Randomization:
        """The randomization behind these arms. `strata` may hold labels of any kind."""
        arms = np.asarray(arms)
        if strata is None:
            return cls(arms, np.zeros(len(arms), dtype=int))
        labels = np.asarray(strata)
        if labels.dtype == object:  # Numbers that were read as text keep their order.
            width = max(len(str(label)) for label in labels)
            labels = np.array([str(label).rjust(width) for label in labels])
        return cls(arms, np.unique(labels, return_inverse=True)[1])

    @property
    def is_stratified(self) -> bool:
        return bool(self.strata.any())

    @cached_property
    def stratum_sizes(self) -> Integers:
        """For each cluster, the number of clusters in its stratum, itself included."""
        return np.bincount(self.strata)[self.strata]

    def probability(self, arm: Any) -> Floats:
        """Each cluster's chance of drawing `arm`."""
        return np.bincount(self.strata, self.arms == arm)[self.strata] / self.stratum_sizes

    def among(self, clusters: NDArray[np.bool_]) -> Randomization:
        """The law of these clusters' arms, given the arms of all the others."""
        return Randomization.of(self.arms[clusters], self.strata[clusters])

    def bias_factor(self, leak: float, leak_within_strata: float | None = None) -> float:
        """The total effect less the expected difference in means, for each unit of γ.

        See `bias_factor`. `leak_within_strata` is the part of the leak that comes from the other
        clusters of a unit's own stratum; without strata, that is all of it.
        """
        # A cluster that is alone in its stratum has no such leak, and no part in the mean.
        sizes = self.stratum_sizes[self.stratum_sizes > 1]
        typical_size = 1 + 1 / np.mean(1 / (sizes - 1))
        return bias_factor(leak, float(typical_size), leak_within_strata)

    def assignments(self, seed: int, *, most_enumerated: int, draws: int) -> Assignments:
        """All the assignments of this law if they are few enough, and else a sample of them."""
        return Assignments(self, seed, None if self.count() <= most_enumerated else draws)

    def count(self) -> float:
        """How many assignments the law allows. It is infinite where it would overflow."""
        cells = np.unique(self.strata * len(self.arms) + self.codes, return_counts=True)[1]
        orderings = special.gammaln(np.bincount(self.strata) + 1).sum()
        logarithm = orderings - special.gammaln(cells + 1).sum()
        return round(math.exp(logarithm)) if logarithm < 700 else math.inf

    @cached_property
    def codes(self) -> Integers:
        """Each cluster's arm as its position among the sorted names of the arms."""
        return np.unique(self.arms, return_inverse=True)[1]


@dataclass(frozen=True)
class Assignments:
    """Assignments that stand for a law, in batches: a row each, with the `codes` of the arms.

    The real assignment is among them. If they are a sample of `draws`, it comes first, as one
    more, which keeps a randomization test valid. Each pass yields the same assignments.
    """

    law: Randomization
    seed: int
    draws: int | None

    @property
    def exact(self) -> bool:
        """Whether these are all the assignments."""
        return self.draws is None

    def __iter__(self) -> Iterator[Integers]:
        rows = max(1, _BATCH_ENTRIES // len(self.law.arms))
        return self._enumerated(rows) if self.draws is None else self._sampled(self.draws, rows)

    def _enumerated(self, rows: int) -> Iterator[Integers]:
        strata, codes = self.law.strata, self.law.codes
        members = np.split(np.argsort(strata, kind="stable"), np.cumsum(np.bincount(strata))[:-1])
        # A stratum that holds only one arm can fall in only one way.
        varying = [own for own in members if np.ptp(codes[own])]
        choices = [_arrangements(codes[own]) for own in varying]
        total = math.prod(map(len, choices))
        for start in range(0, total, rows):
            number = np.arange(start, min(start + rows, total))
            batch = np.tile(codes, (len(number), 1))
            for own, arrangements in zip(varying, choices, strict=True):
                number, choice = np.divmod(number, len(arrangements))
                batch[:, own] = arrangements[choice]
            yield batch

    def _sampled(self, draws: int, rows: int) -> Iterator[Integers]:
        rng, strata, codes = np.random.default_rng(self.seed), self.law.strata, self.law.codes
        yield codes[None]
        # Strata of one size are shuffled together, as the rows of one array.
        order, sizes = np.lexsort((codes, strata)), self.law.stratum_sizes
        groups = [order[sizes[order] == size].reshape(-1, size) for size in np.unique(sizes)]
        for start in range(0, draws, rows):
            batch = np.empty((min(rows, draws - start), len(codes)), dtype=codes.dtype)
            for group in groups:
                batch[:, group] = rng.permuted(np.tile(codes[group], (len(batch), 1, 1)), axis=2)
            yield batch


def bias_factor(leak: float, clusters: float, leak_within_strata: float | None = None) -> float:
    """2 leak K / (K - 1), for K `clusters` that are randomized together. Exact for equal sizes.

    Times γ, it is the total effect less the expected difference in means under the paper's linear
    model, Y = α + βZ + γe. Times L, it bounds that gap for outcomes that are L-Lipschitz in the
    exposure. These are the paper's Lemmas 3.2 and 4.1.

    The arms of two clusters in one stratum are negatively correlated, and those in different
    strata are independent. So with strata of K clusters, only `leak_within_strata` is inflated.
    """
    within = leak if leak_within_strata is None else leak_within_strata
    return 2 * (leak + within / (clusters - 1))


def _arrangements(codes: Integers) -> NDArray[np.int8]:
    """Every distinct ordering of `codes`, one a row. The commonest code fills what others leave."""
    counts = np.bincount(codes)
    filler = counts.argmax()
    rows = np.full((1, len(codes)), filler, dtype=np.int8)
    for code in set(codes.tolist()) - {filler}:
        free = np.nonzero(rows == filler)[1].reshape(len(rows), -1)
        choices = np.array(list(combinations(range(free.shape[1]), counts[code])))
        rows = np.repeat(rows, len(choices), axis=0)
        np.put_along_axis(rows, free[:, choices].reshape(len(rows), -1), code, axis=1)
    return rows
