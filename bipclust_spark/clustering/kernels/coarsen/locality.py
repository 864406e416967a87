"""An order of the nodes that puts neighbours side by side in memory.

A sweep over a large graph is limited by cache misses on the sums of items. In this order,
consecutive nodes mostly read the same items.
"""

from __future__ import annotations

import numpy as np

from bipclust_spark.clustering.kernels.jit import kernel
from bipclust_spark.clustering.kernels.level import Level, select, transpose
from bipclust_spark.clustering.kernels.threads import SERIAL, ThreadPool

# An item with this many times the mean degree links unrelated nodes, so the traversal skips it.
_HUB_FACTOR = 8


def localized(level: Level, pool: ThreadPool = SERIAL) -> tuple[Level, np.ndarray]:
    """The level in breadth-first order, and the old number of each of its nodes."""
    by_item = transpose(level, pool)
    is_hub = np.diff(by_item.start) * level.items > _HUB_FACTOR * level.edges
    order = _breadth_first(level, by_item, is_hub)
    return select(level, order, pool), order


@kernel
def _breadth_first(level: Level, by_item: Level, visited: np.ndarray) -> np.ndarray:
    """The nodes in breadth-first order, skipping the items that start out as `visited`."""
    order, seen = np.empty(len(level.size), np.int64), np.zeros(len(level.size), np.bool_)
    count = root = 0
    for at in range(len(order)):
        if at == count:
            while seen[root]:
                root += 1
            order[count], seen[root] = root, True
            count += 1
        for item in level.item[level.start[order[at]] : level.start[order[at] + 1]]:
            if not visited[item]:
                visited[item] = True
                for node in by_item.item[by_item.start[item] : by_item.start[item + 1]]:
                    if not seen[node]:
                        order[count], seen[node] = node, True
                        count += 1
    return order
