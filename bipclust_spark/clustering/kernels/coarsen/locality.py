"""An order of the nodes that puts neighbours side by side in memory.

A sweep over a large graph is limited by cache misses on the sums of items. In this order,
consecutive nodes mostly read the same items.
"""

from __future__ import annotations

import numpy as np

from bipclust_spark.clustering.kernels.jit import inline, nonallocating
from bipclust_spark.clustering.kernels.level import Level, select, transpose
from bipclust_spark.clustering.kernels.simd import prefetch
from bipclust_spark.clustering.kernels.threads import SERIAL, ThreadPool

# An item with this many times the mean degree links unrelated nodes, so the traversal skips it.
_HUB_FACTOR = 8
_AHEAD = 4


def localized(level: Level, pool: ThreadPool = SERIAL) -> tuple[Level, np.ndarray]:
    """The level in breadth-first order, and the old number of each of its nodes."""
    by_item = transpose(level, pool)
    is_hub = np.diff(by_item.start) * level.items > _HUB_FACTOR * level.edges
    order = np.zeros(level.nodes, np.int64)
    _breadth_first(level, by_item, is_hub, np.zeros(level.nodes, bool), order)
    return select(level, order, pool), order


@nonallocating
def _breadth_first(
    level: Level, by_item: Level, visited: np.ndarray, seen: np.ndarray, order: np.ndarray
) -> None:
    """Fill `order` with the nodes, skipping the items that start out as `visited`."""
    count = root = 0
    for at in range(len(order)):
        if at == count:
            while seen[root]:
                root += 1
            order[count], seen[root] = root, True
            count += 1
        _fetch_queued(level, by_item, order, at)
        for edge in range(level.start[order[at]], level.start[order[at] + 1]):
            item = level.item[edge]
            if not visited[item]:
                visited[item] = True
                for place in range(by_item.start[item], by_item.start[item + 1]):
                    node = by_item.item[place]
                    if not seen[node]:
                        order[count], seen[node] = node, True
                        count += 1


@inline
def _fetch_queued(level: Level, by_item: Level, order: np.ndarray, at: int) -> None:
    """Prefetch for three later nodes of the queue, each one link further along its chain."""
    last = len(order) - 1
    prefetch(level.start, order[min(at + 3 * _AHEAD, last)])
    prefetch(level.item, level.start[order[min(at + 2 * _AHEAD, last)]])
    near = order[min(at + _AHEAD, last)]
    for edge in range(level.start[near], level.start[near + 1]):
        prefetch(by_item.item, by_item.start[level.item[edge]])
