"""One level of the multilevel hierarchy: a bipartite graph of nodes and items.

A node is a unit at the finest level, and a merged group of units at the coarser ones. As everywhere
in the kernels, a and b are the dose and exposure weights of Equation (2).
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bipclust_spark.clustering.kernels.jit import inline, kernel, nonallocating
from bipclust_spark.clustering.kernels.simd import prefetch
from bipclust_spark.clustering.kernels.threads import SERIAL, ThreadPool

_AHEAD = 6  # in nodes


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


def contract(level: Level, parent: np.ndarray, pool: ThreadPool = SERIAL) -> Level:
    """Merge the nodes that have the same `parent`, by adding up their rows.

    A clustering of the result has the same H as its projection onto `level`.
    """
    return _gather(level, *members_of(parent, parent.max() + 1), pool)


def select(level: Level, nodes: np.ndarray, pool: ThreadPool = SERIAL) -> Level:
    """The level that has only these nodes, in this order."""
    return _gather(level, np.arange(len(nodes) + 1), nodes, pool)


def _empty(nodes: int, edges: int, items: int) -> Level:
    shares = np.empty(edges, np.float32), np.empty(edges, np.float32)
    start, size = np.zeros(nodes + 1, np.int64), np.zeros(nodes, np.int64)
    return Level(start, np.empty(edges, np.int32), *shares, size, items)


def _spans(level: Level, start: np.ndarray, pool: ThreadPool) -> list[tuple[int, int]]:
    """Spans of nodes that each need a counter for every item. Those must not outweigh the edges."""
    return pool.spans(start, min(pool.cores, 2 * level.edges // max(level.items, 1)))


def _gather(level: Level, first: np.ndarray, order: np.ndarray, pool: ThreadPool) -> Level:
    """Build a level whose node g is the union of the nodes order[first[g]:first[g+1]].

    An item that is left with one node cannot be cut, and is dropped.
    """
    room = np.append(0, np.cumsum(np.diff(level.start)[order]))[first]
    spans = _spans(level, room, pool)
    parts = [_empty(stop - at, room[stop] - room[at], level.items) for at, stop in spans]
    degrees = np.zeros((len(spans), level.items), np.int32)
    numbers = range(len(spans))
    pool.map(lambda n: _add_rows(level, first[spans[n][0] :], order, parts[n], degrees[n]), numbers)

    is_kept = degrees.sum(axis=0, dtype=np.int32) > 1
    renamed = np.where(is_kept, np.cumsum(is_kept, dtype=np.int32) - 1, np.int32(-1))
    offsets = np.cumsum([0, *pool.map(lambda degree: degree.sum(where=is_kept), degrees)])
    whole = _empty(len(first) - 1, offsets[-1], int(is_kept.sum()))
    pool.map(lambda n: _copy_rows(parts[n], renamed, whole, spans[n][0], offsets[n]), numbers)
    return whole


@inline
def _fetch_row(level: Level, order: np.ndarray, at: int) -> None:
    """Prefetch the edges of a later node in `order`, and for one later still, where those are."""
    last = len(order) - 1
    prefetch(level.start, order[min(at + 2 * _AHEAD, last)])
    prefetch(level.size, order[min(at + 2 * _AHEAD, last)])
    first = level.start[order[min(at + _AHEAD, last)]]
    prefetch(level.item, first)
    prefetch(level.dose_weight, first)
    prefetch(level.exposure_weight, first)


@kernel
def _add_rows(
    level: Level, first: np.ndarray, order: np.ndarray, part: Level, degree: np.ndarray
) -> None:
    """Fill `part` with the sums of the rows of each group, and count each item's groups."""
    slot, filled = np.full(level.items, -1), 0
    for node in range(len(part.size)):
        for at in range(first[node], first[node + 1]):
            child = order[at]
            _fetch_row(level, order, at)
            part.size[node] += level.size[child]
            for edge in range(level.start[child], level.start[child + 1]):
                item = level.item[edge]
                if slot[item] < part.start[node]:
                    slot[item], part.item[filled] = filled, item
                    part.dose_weight[filled] = part.exposure_weight[filled] = 0
                    degree[item] += 1
                    filled += 1
                part.dose_weight[slot[item]] += level.dose_weight[edge]
                part.exposure_weight[slot[item]] += level.exposure_weight[edge]
        part.start[node + 1] = filled


@nonallocating
def _copy_rows(part: Level, renamed: np.ndarray, whole: Level, first: int, filled: int) -> None:
    """Copy `part` into `whole` from the node `first` on, without the items that have no name."""
    for node in range(len(part.size)):
        for edge in range(part.start[node], part.start[node + 1]):
            if renamed[part.item[edge]] >= 0:
                whole.item[filled] = renamed[part.item[edge]]
                whole.dose_weight[filled] = part.dose_weight[edge]
                whole.exposure_weight[filled] = part.exposure_weight[edge]
                filled += 1
        whole.start[first + node + 1], whole.size[first + node] = filled, part.size[node]


def transpose(level: Level, pool: ThreadPool = SERIAL) -> Level:
    """The same edges by item: row s lists the nodes of item s, in ascending order."""
    spans = _spans(level, level.start, pool)
    counts = pool.map(partial(_count_items, level), spans)
    by_item = _empty(level.items, level.edges, level.nodes)
    np.cumsum(sum(counts), out=by_item.start[1:])
    cursors = [by_item.start[:-1].copy()]
    for count in counts[:-1]:
        cursors.append(cursors[-1] + count)
    pool.map(lambda n: _scatter(level, spans[n], cursors[n], by_item), range(len(spans)))
    return by_item


@kernel
def _count_items(level: Level, span: tuple[int, int]) -> np.ndarray:
    counts = np.zeros(level.items, np.int32)
    for edge in range(level.start[span[0]], level.start[span[1]]):
        counts[level.item[edge]] += 1
    return counts


@nonallocating
def _scatter(level: Level, span: tuple[int, int], cursor: np.ndarray, by_item: Level) -> None:
    for node in range(span[0], span[1]):
        for edge in range(level.start[node], level.start[node + 1]):
            slot = cursor[level.item[edge]]
            cursor[level.item[edge]] += 1
            by_item.item[slot] = node
            by_item.dose_weight[slot] = level.dose_weight[edge]
            by_item.exposure_weight[slot] = level.exposure_weight[edge]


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
