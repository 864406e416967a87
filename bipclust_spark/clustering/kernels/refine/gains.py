"""Exact gains of moves, from each item's sums of dose and exposure weights by cluster.

Let A[s,c] and B[s,c] be the sums of a and b over cluster c. The *connectivity* of node i to c is
the total weight of its links into c in the folded graph (Equation 3):

    connectivity[c] = Σ_s b[i,s] A[s,c] + a[i,s] B[s,c]

For the node's own cluster, its link to itself, 2 Σ_s a[i,s] b[i,s], is subtracted. The *gain* of
moving it from o to c, which is the fall in H (Lemma 3.2), is connectivity[c] - connectivity[o]. No
pair of units is ever formed.

With few clusters, the sums are a dense table. With many, each item lists only the clusters that use
it, so that memory is proportional to the edges.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bipclust_spark.clustering.kernels.jit import draw, inline, kernel, nonallocating
from bipclust_spark.clustering.kernels.level import Level, members_of
from bipclust_spark.clustering.kernels.refine.simd import LANES, add_products

# Up to the first number of clusters, the dense table is always faster. Up to the second it may be.
_ALWAYS_DENSE_WIDTH, _MAX_DENSE_WIDTH = 64, 256
_COLUMNS_PER_CELL = 16  # A sparse cell takes as long to read as this many dense columns.
_DENSE_CELLS_PER_EDGE, _DENSE_CELLS_ALWAYS = 16, 2**20
# An item that is spread over more clusters than this adds about the same to the connectivity of
# each, and is costly to visit. Gains leave it out. It still counts in the H that decides whether a
# result is accepted.
MAX_SPREAD = 128
_MIN_SAMPLE = 2048
EXCLUDED = np.float32(-np.inf)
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

    Only the first `movable` nodes may move. If `width` is not 0, an item's row of `table` holds A
    and B in alternating runs of `LANES` clusters. Otherwise the sums are in `sparse`.
    """

    labels: np.ndarray
    sizes: np.ndarray
    movable: int
    self_connectivity: np.ndarray
    width: int
    table: np.ndarray
    sparse: SparseSums
    candidates: Candidates


def state_of(level: Level, labels: np.ndarray, clusters: int, movable: int | None = None) -> State:
    """Sum the shares of a level by item and cluster."""
    padded = -(-clusters // LANES) * LANES
    labels = labels.astype(np.int64)
    capacity = _sparse_capacity(level, labels, padded)
    width = padded if capacity is None else 0
    start = np.zeros(1, np.int64) if capacity is None else np.append(0, np.cumsum(capacity))
    slots = np.arange(padded, dtype=np.int32)
    state = State(
        labels,
        np.zeros(clusters, np.int64),
        level.nodes if movable is None else movable,
        np.zeros(level.nodes, np.float32),
        width,
        _aligned(2 * width * level.items),
        SparseSums(start, start.copy(), np.zeros(start[-1], _CELL)),
        Candidates(slots, slots.copy(), _aligned(padded)),
    )
    _fill(level, state)
    return state


def _aligned(count: int) -> np.ndarray:
    """Zeros that start on a cache line boundary, so that a row spans as few lines as possible."""
    memory = np.zeros(count + 16, np.float32)
    return memory[-memory.ctypes.data % 64 // 4 :]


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
def _fill(level: Level, state: State) -> None:
    for node in range(len(state.labels)):
        _add(level, state, node, state.labels[node], 1)
        for edge in range(level.start[node], level.start[node + 1]):
            if state.width or _is_tracked(state.sparse, level.item[edge]):
                a, b = level.dose_weight[edge], level.exposure_weight[edge]
                state.self_connectivity[node] += 2 * a * b


@inline
def _is_tracked(sparse: SparseSums, item: int) -> bool:
    return sparse.start[item] < sparse.start[item + 1]


@inline
def _add(level: Level, state: State, node: int, cluster: int, sign: int) -> None:
    """Add the shares of `node` to the sums of `cluster`, or take them away."""
    state.sizes[cluster] += sign * level.size[node]
    column, factor = 2 * cluster - (cluster & (LANES - 1)), np.float32(sign)
    for edge in range(np.uint64(level.start[node]), np.uint64(level.start[node + 1])):
        item, a, b = level.item[edge], level.dose_weight[edge], level.exposure_weight[edge]
        if state.width:
            at = 2 * state.width * item + column
            state.table[np.uint64(at)] += factor * a
            state.table[np.uint64(at + LANES)] += factor * b
        elif _is_tracked(state.sparse, item):
            cells, at, stop = state.sparse.cells, state.sparse.start[item], state.sparse.stop[item]
            while at < stop and cells[at].cluster != cluster:
                at += 1
            cell = cells[at]
            if at == stop:
                cell.cluster, cell.degree, cell.a, cell.b = cluster, 0, 0, 0
                state.sparse.stop[item] += 1
            cell.degree += sign
            cell.a += factor * a
            cell.b += factor * b
            if not cell.degree:
                cells[at] = cells[stop - 1]
                state.sparse.stop[item] -= 1


@inline
def move(level: Level, state: State, node: int, target: int) -> None:
    """Put `node` into the cluster `target`."""
    _add(level, state, node, state.labels[node], -1)
    _add(level, state, node, target, 1)
    state.labels[node] = target


@inline
def _add_candidate(candidates: Candidates, cluster: int, count: int) -> int:
    """Add `cluster` to the first `count` candidates if it is new, and return their number."""
    slot = candidates.slot[np.uint64(cluster)]
    if slot < count and candidates.cluster[np.uint64(slot)] == cluster:
        return count
    candidates.slot[cluster] = count
    candidates.cluster[count] = cluster
    candidates.connectivity[count] = 0
    return count + 1


@inline
def fill_candidates(level: Level, state: State, node: int, extra: int) -> int:
    """Fill `state.candidates` for `node`, and return their number.

    They include its own cluster, every cluster that it is connected to, and the cluster `extra`.
    """
    candidates, own = state.candidates, state.labels[node]
    edges = range(np.uint64(level.start[node]), np.uint64(level.start[node + 1]))
    if state.width:
        count = len(state.sizes)
        for at in range(np.uint64(state.width)):
            candidates.connectivity[at] = 0
        for edge in edges:
            row = 2 * state.width * level.item[edge]
            a, b = level.dose_weight[edge], level.exposure_weight[edge]
            for at in range(0, state.width, LANES):
                add_products(candidates.connectivity, at, state.table, row + 2 * at, b, a)
    else:
        count = _add_candidate(candidates, extra, _add_candidate(candidates, own, 0))
        for edge in edges:
            item, a, b = level.item[edge], level.dose_weight[edge], level.exposure_weight[edge]
            first, stop = state.sparse.start[item], state.sparse.stop[item]
            for at in range(np.uint64(first), np.uint64(stop)):
                cell = state.sparse.cells[at]
                count = _add_candidate(candidates, cell.cluster, count)
                slot = np.uint64(candidates.slot[np.uint64(cell.cluster)])
                candidates.connectivity[slot] += b * cell.a + a * cell.b
    candidates.connectivity[candidates.slot[own]] -= state.self_connectivity[node]
    return count


@inline
def connectivity_to(state: State, cluster: int) -> float:
    """The connectivity to one of the clusters that `fill_candidates` has just listed."""
    return state.candidates.connectivity[state.candidates.slot[cluster]]


@nonallocating
def best_move(
    level: Level, state: State, node: int, limit: np.ndarray, extra: int
) -> tuple[int, float]:
    """The best other cluster that stays within `limit` if `node` joins it, and the gain.

    The cluster is -1 if there is none. `extra` is considered even if `node` is not connected to it.
    """
    count, own = fill_candidates(level, state, node, extra), state.labels[node]
    target, best = -1, EXCLUDED
    for slot in range(count):
        cluster = state.candidates.cluster[slot]
        fits = state.sizes[cluster] + level.size[node] <= limit[cluster]
        if state.candidates.connectivity[slot] > best and cluster != own and fits:
            target, best = cluster, state.candidates.connectivity[slot]
    return target, float(best - connectivity_to(state, own))


@nonallocating
def gain(level: Level, state: State, node: int, target: int) -> float:
    """By how much H falls if `node` moves to `target`."""
    fill_candidates(level, state, node, target)
    return connectivity_to(state, target) - connectivity_to(state, state.labels[node])


@nonallocating
def cohesion_sums(level: Level, state: State) -> tuple[float, float]:
    """The cohesion and the total connectivity, each summed over the movable nodes.

    A node's *cohesion* is the absolute difference between its connectivity to its own cluster and
    its mean connectivity to all clusters. The sums only set the scale of temperatures and
    penalties, so on a large level they are estimated from a sample.
    """
    cohesion, total, stride = 0.0, 0.0, max(state.movable // _MIN_SAMPLE, 1)
    for first in range(0, state.movable, stride):
        run = min(stride, state.movable - first)
        node = first + int(draw(0, first) * run)
        own, to_all = state.labels[node], 0.0
        for slot in range(fill_candidates(level, state, node, own)):
            to_all += state.candidates.connectivity[slot]
        cohesion += run * abs(connectivity_to(state, own) - to_all / len(state.sizes))
        total += run * to_all
    return cohesion, total
