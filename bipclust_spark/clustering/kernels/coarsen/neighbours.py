"""A node's neighbours in the folded graph, sampled so that the work is linear in the edges."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bipclust_spark.clustering.kernels.jit import draw, inline, kernel
from bipclust_spark.clustering.kernels.level import Level
from bipclust_spark.clustering.kernels.simd import prefetch
from bipclust_spark.graph.model import pair_weight

_pair_weight = kernel(pair_weight)
_MIN_WEIGHT = np.float32(1e-35)  # A weight of 0 marks a node that is not yet listed.
_AHEAD, _CACHE_LINE = 3, 16  # both in edges


class NeighbourSampler(NamedTuple):
    """A level, by node and by item.

    Through an item with more than `window` nodes, a node reaches only a random run of them. The run
    is shorter the more popular the item is.
    """

    level: Level
    by_item: Level
    window: int
    seed: int


@inline
def fetch_ahead(level: Level, by_item: Level, edge: int) -> None:
    """Prefetch the nodes of a later edge's item, and for one later still, where those are."""
    last = len(level.item) - 1
    prefetch(by_item.start, np.int64(level.item[min(edge + 2 * _AHEAD, last)]))
    first = by_item.start[level.item[min(edge + _AHEAD, last)]]
    for at in (first, first + _CACHE_LINE):
        prefetch(by_item.item, at)
        prefetch(by_item.dose_weight, at)
        prefetch(by_item.exposure_weight, at)


@inline
def add_link(
    by_item: Level,
    at: np.uint64 | int,
    a: float,
    b: float,
    weights: np.ndarray,
    neighbours: np.ndarray,
    count: int,
) -> int:
    """Link the shares `a` and `b` to the node of the edge `at`, and count it if it is new."""
    other = np.uint64(by_item.item[at])
    neighbours[np.uint64(count)] = other
    count += weights[other] == 0
    added = _pair_weight(a, b, by_item.dose_weight[at], by_item.exposure_weight[at])
    weights[other] += max(added, _MIN_WEIGHT)
    return count


@inline
def sample_neighbours(
    sampler: NeighbourSampler, node: int, weights: np.ndarray, neighbours: np.ndarray
) -> int:
    """List sampled neighbours of `node` in `neighbours`, and return their number.

    The weight of the link to each (Equation 3) is added to its entry of `weights`. That buffer must
    hold a zero for every node, and the caller resets the entries that it reads. `neighbours` must
    be one entry longer than `weights`.
    """
    level, by_item, window, seed = sampler
    count = 0
    for edge in range(level.start[node], level.start[node + 1]):
        a, b = level.dose_weight[edge], level.exposure_weight[edge]
        fetch_ahead(level, by_item, edge)
        first, stop = by_item.start[level.item[edge]], by_item.start[level.item[edge] + 1]
        if stop - first > window:
            width = max(window * window // (stop - first), 2)
            first += int(draw(seed, edge) * (stop - first - width + 1))
            stop = first + width
        for at in range(np.uint64(first), np.uint64(stop)):
            count = add_link(by_item, at, a, b, weights, neighbours, count)
    return count
