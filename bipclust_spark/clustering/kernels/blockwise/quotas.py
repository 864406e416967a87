"""Keep sizes in bounds while blocks move at once: by prices on the way, by quotas at the end."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bipclust_spark.clustering.kernels.blockwise.steps import Report
from bipclust_spark.clustering.kernels.refine.anneal import recentre, scale_of
from bipclust_spark.clustering.kernels.refine.balance import Bounds, deal, nearest_sizes

_CORRECTION = 0.6  # the share of an error in size that one step's price aims to undo
_SWING = 0.04  # of a cluster, in a step; or the root of its size, which is mere noise
_DAMPING = (0.4, 1.5)


class Total(NamedTuple):
    """The reports of all blocks, added up."""

    held: float
    pulled: float
    sizes: np.ndarray
    give: np.ndarray


def total_of(reports: dict[int, Report]) -> Total:
    """Added in the order of the blocks, so that the bits are always the same."""
    ordered = [reports[number] for number in sorted(reports)]
    held, pulled = np.sum([report[:2] for report in ordered], axis=0)
    sizes, give = _added(each.units for each in ordered), _added(each.give for each in ordered)
    return Total(held, pulled, sizes, give)


def _added(rows: Iterable[sp.csr_array]) -> np.ndarray:
    return np.asarray(sp.vstack(list(rows)).sum(axis=0)).ravel()


class Quote(NamedTuple):
    melting: float
    prices: np.ndarray
    stiffness: float


class Auctioneer:
    """Prices each cluster by how far it is from its bounds, and how readily its units respond.

    A block cannot see the others move, so sizes can swing. Stiff prices within the blocks damp
    that, but slow the search: they are kept just stiff enough.
    """

    def __init__(self, bounds: Bounds) -> None:
        self._bounds = bounds
        self._debt = np.zeros(len(bounds.low))  # as a price
        self._sizes: np.ndarray | None = None
        self._damping = 1.0

    def quote(self, total: Total) -> Quote:
        sizes, units = total.sizes, int(total.sizes.sum())
        melting, stiffness = scale_of(total.held, total.pulled, units, units, len(sizes))
        if total.give.any() and self._sizes is not None:
            swing = np.std(sizes - self._sizes) / max(_SWING * sizes.mean(), np.sqrt(sizes.mean()))
            self._damping = np.clip(self._damping * np.sqrt(swing), *_DAMPING)
        self._sizes = sizes

        give = np.maximum((total.give + total.give.mean()) / 2, _CORRECTION / stiffness)
        slope = _CORRECTION / give + total.pulled / units**2
        debt, centre = self._debt / slope, np.empty(len(sizes))
        recentre(sizes, self._bounds, debt, centre)
        self._debt = debt * slope
        return Quote(melting, slope * (sizes - centre), stiffness * self._damping)


def quotas(reports: dict[int, Report], bounds: Bounds) -> dict[int, sp.csr_array]:
    """Share out among the blocks the fewest moves that restore the bounds.

    A surplus is given up by the blocks that hold the cluster, and each of them then fills as many
    places in the clusters that lack units.
    """
    numbers, sizes = sorted(reports), total_of(reports).sizes
    surplus = sizes - nearest_sizes(sizes, bounds)
    given = sp.csc_array(sp.vstack([reports[number].movable for number in numbers]))
    for cluster, span in enumerate(map(slice, given.indptr, given.indptr[1:])):
        holders = given.data[span]
        given.data[span] = deal(min(max(surplus[cluster], 0), holders.sum()), holders)

    changes, lack, by_block = {}, np.maximum(-surplus, 0), given.tocsr()
    for row, number in enumerate(numbers):
        gives = by_block[[row], :]
        takes = deal(gives.sum(), lack)
        lack -= takes
        changes[number] = sp.csr_array(takes[np.newaxis]) - gives
    return changes
