"""One level of the multilevel hierarchy: a bipartite graph of nodes and items.

A node is a unit at the finest level, and a merged group of units at the coarser ones. As everywhere
in the kernels, a and b are the dose and exposure weights of Equation (2).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bipclust_spark.clustering.kernels.jit import kernel


class Level(NamedTuple):
    """A graph in compressed sparse row form: the edges of node i are start[i]:start[i+1].

    `item`, `dose_weight` and `exposure_weight` have an entry for each edge. `size` is the number of
    units in each node, and `items` is the number of items.
    """

    start: np.ndarray
    item: np.ndarray
    dose_weight: np.ndarray
    exposure_weight: np.ndarray
    size: np.ndarray
    items: int

    @property
    def nodes(self) -> int:
        return len(self.size)

    @property
    def edges(self) -> int:
        return len(self.item)

    @property
    def load(self) -> int:
        """The number of nodes and edges, to which the cost of a sweep is proportional."""
        return self.nodes + self.edges


def level_of(
    dose_weights: sp.csr_array, exposure_weights: sp.csr_array, size: np.ndarray | None = None
) -> Level:
    """The level with these shares, which must have the same sparsity pattern.

    Each matrix is divided by its largest entry to fit single precision. That multiplies H by a
    constant, and so does not change which clustering is best.
    """
    nodes, items = dose_weights.shape
    return Level(
        dose_weights.indptr.astype(np.int64),
        dose_weights.indices.astype(np.int32),
        (dose_weights.data / dose_weights.data.max(initial=1e-300)).astype(np.float32),
        (exposure_weights.data / exposure_weights.data.max(initial=1e-300)).astype(np.float32),
        np.ones(nodes, np.int64) if size is None else np.asarray(size, np.int64),
        int(items),
    )


@kernel
def members_of(group: np.ndarray, groups: int) -> tuple[np.ndarray, np.ndarray]:
    """A stable counting sort: the members of g are order[first[g]:first[g+1]]."""
    first = np.zeros(groups + 2, np.int64)
    for value in group:
        first[value + 2] += 1
    for index in range(groups):
        first[index + 2] += first[index + 1]
    order = np.empty(len(group), np.int64)
    for index, value in enumerate(group):
        order[first[value + 1]] = index
        first[value + 1] += 1
    return first[:-1], order


def contract(level: Level, parent: np.ndarray) -> Level:
    """Merge the nodes that have the same `parent`, by adding up their rows.

    A clustering of the result has the same H as its projection onto `level`.
    """
    return _gather(level, *members_of(parent, parent.max() + 1))


def select(level: Level, nodes: np.ndarray) -> Level:
    """The level that has only these nodes, in this order."""
    return _gather(level, np.arange(len(nodes) + 1), nodes)


@kernel
def _gather(level: Level, first: np.ndarray, order: np.ndarray) -> Level:
    """Build a level whose node g is the union of the nodes order[first[g]:first[g+1]].

    An item that is left with one node cannot be cut, and is dropped. The others are renumbered in
    order of first use, which puts the items of neighbouring nodes side by side in memory.
    """
    nodes = len(first) - 1
    last = np.full(level.items, -1, np.int32)
    degree = np.zeros(level.items, np.int32)
    for node in range(nodes):
        for child in order[first[node] : first[node + 1]]:
            for item in level.item[level.start[child] : level.start[child + 1]]:
                degree[item] += last[item] != node
                last[item] = node
    edges = degree[degree > 1].sum()

    start, size = np.zeros(nodes + 1, np.int64), np.zeros(nodes, np.int64)
    items = np.empty(edges, np.int32)
    a, b = np.zeros(edges, np.float32), np.zeros(edges, np.float32)
    renamed, slot = np.full(level.items, -1, np.int32), np.full(level.items, -1, np.int64)
    used = filled = 0
    for node in range(nodes):
        for child in order[first[node] : first[node + 1]]:
            size[node] += level.size[child]
            for edge in range(level.start[child], level.start[child + 1]):
                item = level.item[edge]
                if degree[item] < 2:
                    continue
                if renamed[item] < 0:
                    renamed[item] = used
                    used += 1
                if slot[item] < start[node]:
                    slot[item] = filled
                    items[filled] = renamed[item]
                    filled += 1
                a[slot[item]] += level.dose_weight[edge]
                b[slot[item]] += level.exposure_weight[edge]
        start[node + 1] = filled
    return Level(start, items, a, b, size, used)


@kernel
def transpose(level: Level) -> Level:
    """The same edges by item: row s lists the nodes of item s."""
    start = np.zeros(level.items + 2, np.int64)
    for item in level.item:
        start[item + 2] += 1
    for item in range(level.items):
        start[item + 2] += start[item + 1]
    nodes = np.empty_like(level.item)
    a, b = np.empty_like(level.dose_weight), np.empty_like(level.exposure_weight)
    for node in range(len(level.size)):
        for edge in range(level.start[node], level.start[node + 1]):
            slot = start[level.item[edge] + 1]
            start[level.item[edge] + 1] += 1
            nodes[slot], a[slot], b[slot] = (
                node,
                level.dose_weight[edge],
                level.exposure_weight[edge],
            )
    return Level(start[:-1], nodes, a, b, np.zeros(level.items, np.int64), len(level.size))


@kernel
def internal_weight(level: Level, labels: np.ndarray) -> float:
    """The weight of the fold inside clusters: Σ_c Σ_s A[s,c] B[s,c].

    A[s,c] and B[s,c] are the sums of a and b over the nodes of cluster c. The objective H of Lemma
    3.2 is the total weight of the fold minus this, so the search maximizes it.
    """
    clusters = labels.max() + 1
    first, order = members_of(labels, clusters)
    a, b = np.zeros(level.items), np.zeros(level.items)
    total = 0.0
    for cluster in range(clusters):
        members = order[first[cluster] : first[cluster + 1]]
        for node in members:
            for edge in range(level.start[node], level.start[node + 1]):
                a[level.item[edge]] += level.dose_weight[edge]
                b[level.item[edge]] += level.exposure_weight[edge]
        for node in members:
            for item in level.item[level.start[node] : level.start[node + 1]]:
                total += float(a[item] * b[item])
                a[item] = b[item] = 0.0
    return total
