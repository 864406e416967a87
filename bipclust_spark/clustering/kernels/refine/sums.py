"""Each item's sums of dose and exposure weights by cluster, kept up to date as nodes move.

A[s,c] and B[s,c] are the sums of a and b over the nodes of cluster c. With few clusters, they are a
dense table. With many, each item lists only the clusters that use it, so that memory is
proportional to the edges.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bipclust_spark.clustering.kernels.jit import inline, kernel, nonallocating
from bipclust_spark.clustering.kernels.level import Level, members_of
from bipclust_spark.clustering.kernels.simd import LANES

# Up to the first number of clusters, the dense table is always faster. Up to the second it may be.
_ALWAYS_DENSE_WIDTH, _MAX_DENSE_WIDTH = 64, 256
_COLUMNS_PER_CELL = 16  # A sparse cell takes as long to read as this many dense columns.
_DENSE_CELLS_PER_EDGE, _DENSE_CELLS_ALWAYS = 16, 2**20
# An item that is spread over more clusters than this adds about the same to the connectivity of
# each, and is costly to visit. Gains leave it out. It still counts in the H that decides whether a
# result is accepted.
MAX_SPREAD = 128
# An item's sums A and B for one cluster, and the number of its nodes in that cluster.
_CELL = np.dtype([("cluster", "i4"), ("degree", "i4"), ("a", "f4"), ("b", "f4")])


class SparseSums(NamedTuple):
    """The sums of item s are cells[start[s]:stop[s]]. An item with no capacity is not tracked."""

    start: np.ndarray
    stop: np.ndarray
    cells: np.ndarray


class Candidates(NamedTuple):
    """The clusters that one node could join, and its connectivity to each.

    `cluster` and `connectivity` are indexed by slot, and `slot` gives the slot of a cluster.
    """

    cluster: np.ndarray
    slot: np.ndarray
    connectivity: np.ndarray


class State(NamedTuple):
    """A clustering of a level, with the sums that its gains need. Kernels change it in place.

    Only the first `movable` nodes may move, and their moves change only the first `writable` rows
    of the sums. If `width` is not 0, a row of `table` holds A and B in alternating runs of `LANES`
    clusters. Otherwise the sums are in `sparse`.
    """

    labels: np.ndarray
    sizes: np.ndarray
    movable: int
    writable: int
    self_connectivity: np.ndarray
    width: int
    table: np.ndarray
    sparse: SparseSums
    candidates: Candidates


def state_of(level: Level, labels: np.ndarray, clusters: int, movable: int | None = None) -> State:
    """Sum the shares of a level by item and cluster."""
    state = blank_state(level, labels, clusters, np.zeros(0, np.int64))
    _add_nodes(level, state)
    fill_self_connectivity(level, state)
    return state if movable is None else state._replace(movable=movable)


def blank_state(level: Level, labels: np.ndarray, clusters: int, copied: np.ndarray) -> State:
    """A state with all sums 0. A row for each of the `copied` items follows those of the items."""
    padded = -(-clusters // LANES) * LANES
    labels = labels.astype(np.int64)
    capacity = _sparse_capacity(level, labels, padded)
    if capacity is None:
        width, start = padded, np.zeros(1, np.int64)
    else:
        width, start = 0, np.cumsum(np.concatenate([[0], capacity, capacity[copied]]))
    return State(
        labels,
        np.zeros(clusters, np.int64),
        level.nodes,
        level.items,
        np.zeros(level.nodes, np.float32),
        width,
        _aligned(2 * width * (level.items + len(copied))),
        SparseSums(start, start.copy(), np.zeros(start[-1], _CELL)),
        candidates_for(clusters),
    )


def candidates_for(clusters: int) -> Candidates:
    """The buffers for one thread."""
    slots = np.arange(-(-clusters // LANES) * LANES, dtype=np.int32)
    return Candidates(slots, slots.copy(), _aligned(len(slots)))


def _aligned(count: int) -> np.ndarray:
    """Zeros that start on a cache line boundary, so that a row spans as few lines as possible."""
    memory = np.zeros(count + 32, np.float32)
    first = -memory.ctypes.data % 64 // 4
    return memory[first : first + count]


def _sparse_capacity(level: Level, labels: np.ndarray, width: int) -> np.ndarray | None:
    """The most sparse cells that each item can need, or None if the dense table is better."""
    fits = width * level.items <= max(_DENSE_CELLS_PER_EDGE * level.edges, _DENSE_CELLS_ALWAYS)
    if fits and width <= _ALWAYS_DENSE_WIDTH:
        return None
    degree, spread = _spread(level, labels, width)
    dense_is_faster = width * level.edges <= _COLUMNS_PER_CELL * (degree @ spread)
    if fits and width <= _MAX_DENSE_WIDTH and dense_is_faster:
        return None
    return np.where(spread <= MAX_SPREAD, np.minimum(degree, width), 0)


@kernel
def _spread(level: Level, labels: np.ndarray, clusters: int) -> tuple[np.ndarray, np.ndarray]:
    """The number of nodes, and of clusters, that use each item."""
    degree, spread = np.zeros(level.items, np.int64), np.zeros(level.items, np.int64)
    last = np.full(level.items, -1, np.int64)
    for node in members_of(labels, clusters)[1]:
        for item in level.item[level.start[node] : level.start[node + 1]]:
            degree[item] += 1
            spread[item] += last[item] != labels[node]
            last[item] = labels[node]
    return degree, spread


@nonallocating
def _add_nodes(level: Level, state: State) -> None:
    for node in range(len(state.labels)):
        _add_node(level, state, node, state.labels[node], 1)


@nonallocating
def fill_self_connectivity(level: Level, state: State) -> None:
    """Each node's link to itself, through the items that count in gains."""
    for node in range(len(state.labels)):
        for edge in range(level.start[node], level.start[node + 1]):
            if state.width or _is_tracked(state.sparse, level.item[edge]):
                a, b = level.dose_weight[edge], level.exposure_weight[edge]
                state.self_connectivity[node] += 2 * a * b


@inline
def _is_tracked(sparse: SparseSums, row: int) -> bool:
    return sparse.start[row] < sparse.start[row + 1]


@inline
def add_edge(state: State, row: int, cluster: int, a: float, b: float, sign: int) -> None:
    """Add the shares of one edge to the sums of `cluster` in `row`, or take them away."""
    factor = np.float32(sign)
    if state.width:
        at = 2 * (state.width * row + cluster) - (cluster & (LANES - 1))
        state.table[np.uint64(at)] += factor * a
        state.table[np.uint64(at + LANES)] += factor * b
    elif _is_tracked(state.sparse, row):
        cells, at, stop = state.sparse.cells, state.sparse.start[row], state.sparse.stop[row]
        while at < stop and cells[at].cluster != cluster:
            at += 1
        cell = cells[at]
        if at == stop:
            cell.cluster, cell.degree, cell.a, cell.b = cluster, 0, 0, 0
            state.sparse.stop[row] += 1
        cell.degree += sign
        cell.a += factor * a
        cell.b += factor * b
        if not cell.degree:
            cells[at] = cells[stop - 1]
            state.sparse.stop[row] -= 1


@inline
def _add_node(level: Level, state: State, node: int, cluster: int, sign: int) -> None:
    state.sizes[cluster] += sign * level.size[node]
    for edge in range(np.uint64(level.start[node]), np.uint64(level.start[node + 1])):
        if level.item[edge] < state.writable:
            a, b = level.dose_weight[edge], level.exposure_weight[edge]
            add_edge(state, level.item[edge], cluster, a, b, sign)


@inline
def move(level: Level, state: State, node: int, target: int) -> None:
    """Put `node` into the cluster `target`."""
    _add_node(level, state, node, state.labels[node], -1)
    _add_node(level, state, node, target, 1)
    state.labels[node] = target


@inline
def clear_row(state: State, row: int) -> None:
    if state.width:
        for at in range(np.uint64(2 * state.width * row), np.uint64(2 * state.width * (row + 1))):
            state.table[at] = 0
    else:
        state.sparse.stop[row] = state.sparse.start[row]


@inline
def copy_row(state: State, source: int, target: int) -> None:
    if state.width:
        length = np.uint64(2 * state.width)
        old, new = length * np.uint64(source), length * np.uint64(target)
        for at in range(length):
            state.table[new + at] = state.table[old + at]
    else:
        start, stop, cells = state.sparse
        stop[target] = start[target] + stop[source] - start[source]
        for at in range(stop[source] - start[source]):
            cells[start[target] + at] = cells[start[source] + at]
