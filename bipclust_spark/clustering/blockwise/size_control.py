"""Keep the clusters balanced while all blocks move units at once.

During a round, the driver steers the sizes with penalties. At its end, quotas restore the bounds.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bipclust_spark.clustering.blockwise.messages import joined
from bipclust_spark.clustering.blockwise.superstep import BlockStats, Penalties
from bipclust_spark.clustering.kernels.refine.anneal import scale_of, update_multipliers
from bipclust_spark.clustering.kernels.refine.balance import Bounds, apportion, nearest_sizes

_CORRECTION = 0.6  # the fraction of an error in size that one step's penalty aims to undo
# The tolerated change of a cluster's size in one step, as a fraction of it. A change up to the
# square root of the size is sampling noise, and is always tolerated.
_OSCILLATION = 0.04
_DAMPING = (0.4, 1.5)  # the limits of the factor on the slope of the penalties within blocks


class GlobalStats(NamedTuple):
    """The statistics of all blocks, added up. `movable` and `load` are by block and cluster."""

    cohesion: float
    connectivity: float
    sizes: np.ndarray
    sensitivity: np.ndarray
    movable: sp.csr_array
    load: sp.csr_array


def global_stats(stats: dict[int, BlockStats], blocks: int, clusters: int) -> GlobalStats:
    """Add up in the order of the blocks, so that rounding is the same in every run."""
    whole = joined(list(stats.values()))
    cohesion, connectivity = whole.sums.reshape(-1, 2).sum(axis=0)
    sizes = np.bincount(whole.cluster, whole.units, clusters).astype(np.int64)
    sensitivity = np.bincount(whole.cluster, whole.sensitivity, clusters)
    at = np.repeat(list(stats), [len(each.cluster) for each in stats.values()]), whole.cluster
    tables = (sp.csr_array((each, at), (blocks, clusters)) for each in (whole.movable, whole.load))
    return GlobalStats(cohesion, connectivity, sizes, sensitivity, *tables)


class PenaltyController:
    """Sets each cluster's penalty from its distance to its bounds and from its sensitivity.

    A block cannot see the moves of the others during a step, so sizes can oscillate. A steep slope
    of the penalties within the blocks damps that, but slows the search. The slope is therefore
    adapted to keep the oscillation just tolerable.
    """

    def __init__(self, bounds: Bounds) -> None:
        self._bounds = bounds
        self._multiplier = np.zeros(len(bounds.low))  # in units of penalty
        self._sizes: np.ndarray | None = None
        self._damping = 1.0

    def update(self, total: GlobalStats) -> Penalties:
        """Take the statistics of the last step, and return the penalties for the next."""
        sizes, units = total.sizes, int(total.sizes.sum())
        temperature, slope = scale_of(total.cohesion, total.connectivity, units, units, len(sizes))
        if total.sensitivity.any() and self._sizes is not None:
            tolerated = max(_OSCILLATION * sizes.mean(), np.sqrt(sizes.mean()))
            oscillation = np.std(sizes - self._sizes) / tolerated
            self._damping = np.clip(self._damping * np.sqrt(oscillation), *_DAMPING)
        self._sizes = sizes

        # One cluster's estimate is noisy, so it is shrunk toward the mean of all.
        shrunk = (total.sensitivity + total.sensitivity.mean()) / 2
        sensitivity = np.maximum(shrunk, _CORRECTION / slope)
        rate = _CORRECTION / sensitivity + total.connectivity / units**2
        multiplier, neutral_size = self._multiplier / rate, np.empty(len(sizes))
        update_multipliers(sizes, self._bounds, multiplier, neutral_size)
        self._multiplier = multiplier * rate
        return Penalties(temperature, rate * (sizes - neutral_size), slope * self._damping)


def quotas(total: GlobalStats, bounds: Bounds) -> sp.csr_array:
    """Divide among the blocks the fewest moves that restore the bounds.

    The blocks that hold units of an oversized cluster give up its surplus in proportion. Each of
    them puts as many units into undersized clusters. The result is each block's change in each
    cluster.
    """
    surplus, given = total.sizes - nearest_sizes(total.sizes, bounds), total.movable.tocsc()
    for cluster, span in enumerate(map(slice, given.indptr, given.indptr[1:])):
        holders = given.data[span]
        given.data[span] = apportion(min(max(surplus[cluster], 0), holders.sum()), holders)

    taken, deficit = [], np.maximum(-surplus, 0)
    for count in np.asarray(given.sum(axis=1)).ravel():
        takes = apportion(count, deficit)
        deficit -= takes
        taken.append(sp.csr_array(takes[np.newaxis]))
    return sp.csr_array(sp.vstack(taken) - given)
