"""One level of the graph: nodes, each a unit or a merged group of them, and their shares."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bipclust_spark.clustering.kernels.jit import kernel


class Level(NamedTuple):
    """The edges of node i are start[i]:start[i+1]. `size` counts its units."""

    start: np.ndarray
    item: np.ndarray
    dose: np.ndarray
    exposure: np.ndarray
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
        """What a sweep costs."""
        return self.nodes + self.edges


def level_of(dose: sp.csr_array, exposure: sp.csr_array, size: np.ndarray | None = None) -> Level:
    """Take shares of one sparsity pattern, scaled to fit single precision."""
    nodes, items = dose.shape
    return Level(
        dose.indptr.astype(np.int64),
        dose.indices.astype(np.int32),
        (dose.data / dose.data.max(initial=1e-300)).astype(np.float32),
        (exposure.data / exposure.data.max(initial=1e-300)).astype(np.float32),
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


def merge(level: Level, parent: np.ndarray) -> Level:
    """Add up the rows of the nodes with one parent. H is the same on both levels."""
    return _gather(level, *members_of(parent, parent.max() + 1))


def select(level: Level, nodes: np.ndarray) -> Level:
    """Keep these nodes, in this order."""
    return _gather(level, np.arange(len(nodes) + 1), nodes)


@kernel
def _gather(level: Level, first: np.ndarray, order: np.ndarray) -> Level:
    """Make node g of the nodes order[first[g]:first[g+1]].

    An item left with one node adds a constant to the objective, and goes. The others are
    numbered as they are met, which puts the items of neighbours side by side in memory.
    """
    nodes = len(first) - 1
    last = np.full(level.items, -1, np.int32)
    pins = np.zeros(level.items, np.int32)
    for node in range(nodes):
        for child in order[first[node] : first[node + 1]]:
            for item in level.item[level.start[child] : level.start[child + 1]]:
                pins[item] += last[item] != node
                last[item] = node
    edges = pins[pins > 1].sum()

    start, size = np.zeros(nodes + 1, np.int64), np.zeros(nodes, np.int64)
    items = np.empty(edges, np.int32)
    dose, exposure = np.zeros(edges, np.float32), np.zeros(edges, np.float32)
    renamed, slot = np.full(level.items, -1, np.int32), np.full(level.items, -1, np.int64)
    used = filled = 0
    for node in range(nodes):
        for child in order[first[node] : first[node + 1]]:
            size[node] += level.size[child]
            for edge in range(level.start[child], level.start[child + 1]):
                item = level.item[edge]
                if pins[item] < 2:
                    continue
                if renamed[item] < 0:
                    renamed[item] = used
                    used += 1
                if slot[item] < start[node]:
                    slot[item] = filled
                    items[filled] = renamed[item]
                    filled += 1
                dose[slot[item]] += level.dose[edge]
                exposure[slot[item]] += level.exposure[edge]
        start[node + 1] = filled
    return Level(start, items, dose, exposure, size, used)


@kernel
def transpose(level: Level) -> Level:
    """The same edges by item: row s lists the nodes of item s."""
    start = np.zeros(level.items + 2, np.int64)
    for item in level.item:
        start[item + 2] += 1
    for item in range(level.items):
        start[item + 2] += start[item + 1]
    nodes = np.empty_like(level.item)
    dose, exposure = np.empty_like(level.dose), np.empty_like(level.exposure)
    for node in range(len(level.size)):
        for edge in range(level.start[node], level.start[node + 1]):
            slot = start[level.item[edge] + 1]
            start[level.item[edge] + 1] += 1
            nodes[slot], dose[slot], exposure[slot] = node, level.dose[edge], level.exposure[edge]
    return Level(
        start[:-1], nodes, dose, exposure, np.zeros(level.items, np.int64), len(level.size)
    )


@kernel
def kept(level: Level, labels: np.ndarray) -> float:
    """Σ_c Σ_s A[s,c] B[s,c], the part of the fold inside clusters: H is a constant minus this."""
    clusters = labels.max() + 1
    first, order = members_of(labels, clusters)
    dose, exposure = np.zeros(level.items), np.zeros(level.items)
    total = 0.0
    for cluster in range(clusters):
        members = order[first[cluster] : first[cluster + 1]]
        for node in members:
            for edge in range(level.start[node], level.start[node + 1]):
                dose[level.item[edge]] += level.dose[edge]
                exposure[level.item[edge]] += level.exposure[edge]
        for node in members:
            for item in level.item[level.start[node] : level.start[node + 1]]:
                total += float(dose[item] * exposure[item])
                dose[item] = exposure[item] = 0.0
    return total
