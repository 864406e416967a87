"""Exact gains of moves, from each item's sums of dose and exposure by cluster.

With A[s,c] and B[s,c] the sums of a and b over cluster c, node i is pulled toward c by

    pull[c] = Σ_s b[i,s] A[s,c] + a[i,s] B[s,c]     (less 2 Σ_s a[i,s] b[i,s] for its own cluster)

and moving it from o to c lowers H by pull[c] - pull[o]. No pair of units is ever formed.

For a few clusters the sums are a dense table. For more, each item lists the clusters that use
it, so that memory follows the edges.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bipclust_spark.clustering.kernels.jit import draw, inline, kernel, tight
from bipclust_spark.clustering.kernels.level import Level, members_of
from bipclust_spark.clustering.kernels.refine.lanes import LANES, add_products

# A row of the table is always the faster up to the first width, and may be up to the second.
_NARROW, _WIDEST = 64, 256
_COLUMNS_A_CELL = 16  # A listed cell takes as long to read as this many clusters of a row.
_DENSE_CELLS_AN_EDGE, _DENSE_CELLS_ALWAYS = 16, 2**20
# An item spread over more clusters pulls all of them about alike, at a cost of one step each.
# Proposals leave it out; the H that decides whether they are kept does not.
MOST_SPREAD = 128
_LEAST_SAMPLE = 2048
NO_PULL = np.float32(-np.inf)
_CELL = np.dtype([("cluster", "i4"), ("pins", "i4"), ("dose", "f4"), ("exposure", "f4")])


class Lists(NamedTuple):
    """Item s uses cells[start[s]:stop[s]]. It is left out if it has no room at all."""

    start: np.ndarray
    stop: np.ndarray
    cells: np.ndarray


class Options(NamedTuple):
    """The clusters that one node could join, and their pulls. `slot` inverts `cluster`."""

    cluster: np.ndarray
    slot: np.ndarray
    pull: np.ndarray


class State(NamedTuple):
    """A clustering of a level, with what its gains need. Kernels change the arrays in place.

    Only the first `movable` nodes move. If `width` is not 0, an item's row of `table` holds A and
    B in alternate runs of `LANES` clusters; else the sums are in `lists`.
    """

    labels: np.ndarray
    sizes: np.ndarray
    movable: int
    self_pull: np.ndarray
    width: int
    table: np.ndarray
    lists: Lists
    options: Options


def state_of(level: Level, labels: np.ndarray, clusters: int, movable: int | None = None) -> State:
    """Sum the shares of a level by item and cluster."""
    padded = -(-clusters // LANES) * LANES
    labels = labels.astype(np.int64)
    room = _room_in_lists(level, labels, padded)
    width = padded if room is None else 0
    start = np.zeros(1, np.int64) if room is None else np.append(0, np.cumsum(room))
    slots = np.arange(padded, dtype=np.int32)
    state = State(
        labels,
        np.zeros(clusters, np.int64),
        level.nodes if movable is None else movable,
        np.zeros(level.nodes, np.float32),
        width,
        _aligned(2 * width * level.items),
        Lists(start, start.copy(), np.zeros(start[-1], _CELL)),
        Options(slots, slots.copy(), _aligned(padded)),
    )
    _fill(level, state)
    return state


def _aligned(count: int) -> np.ndarray:
    """Zeros that start on a cache line, so that a row costs a line less to read."""
    memory = np.zeros(count + 16, np.float32)
    return memory[-memory.ctypes.data % 64 // 4 :]


def _room_in_lists(level: Level, labels: np.ndarray, width: int) -> np.ndarray | None:
    """The most cells that each item can come to need, or None if a table serves better."""
    fits = width * level.items <= max(_DENSE_CELLS_AN_EDGE * level.edges, _DENSE_CELLS_ALWAYS)
    if fits and width <= _NARROW:
        return None
    pins, spread = _spread(level, labels, width)
    if fits and width <= _WIDEST and width * level.edges <= _COLUMNS_A_CELL * (pins @ spread):
        return None
    return np.where(spread <= MOST_SPREAD, np.minimum(pins, width), 0)


@kernel
def _spread(level: Level, labels: np.ndarray, clusters: int) -> tuple[np.ndarray, np.ndarray]:
    """The number of nodes, and of clusters, that use each item."""
    pins, spread = np.zeros(level.items, np.int64), np.zeros(level.items, np.int64)
    last = np.full(level.items, -1, np.int64)
    for node in members_of(labels, clusters)[1]:
        for item in level.item[level.start[node] : level.start[node + 1]]:
            pins[item] += 1
            spread[item] += last[item] != labels[node]
            last[item] = labels[node]
    return pins, spread


@tight
def _fill(level: Level, state: State) -> None:
    for node in range(len(state.labels)):
        _add(level, state, node, state.labels[node], 1)
        for edge in range(level.start[node], level.start[node + 1]):
            if state.width or _is_listed(state.lists, level.item[edge]):
                state.self_pull[node] += 2 * level.dose[edge] * level.exposure[edge]


@inline
def _is_listed(lists: Lists, item: int) -> bool:
    return lists.start[item] < lists.start[item + 1]


@inline
def _add(level: Level, state: State, node: int, cluster: int, sign: int) -> None:
    """Add the shares of `node` to the sums of `cluster`, or take them away."""
    state.sizes[cluster] += sign * level.size[node]
    column, factor = 2 * cluster - (cluster & (LANES - 1)), np.float32(sign)
    for edge in range(np.uint64(level.start[node]), np.uint64(level.start[node + 1])):
        item, dose, exposure = level.item[edge], level.dose[edge], level.exposure[edge]
        if state.width:
            at = 2 * state.width * item + column
            state.table[np.uint64(at)] += factor * dose
            state.table[np.uint64(at + LANES)] += factor * exposure
        elif _is_listed(state.lists, item):
            cells, at, stop = state.lists.cells, state.lists.start[item], state.lists.stop[item]
            while at < stop and cells[at].cluster != cluster:
                at += 1
            cell = cells[at]
            if at == stop:
                cell.cluster, cell.pins, cell.dose, cell.exposure = cluster, 0, 0, 0
                state.lists.stop[item] += 1
            cell.pins += sign
            cell.dose += factor * dose
            cell.exposure += factor * exposure
            if not cell.pins:
                cells[at] = cells[stop - 1]
                state.lists.stop[item] -= 1


@inline
def move(level: Level, state: State, node: int, target: int) -> None:
    """Put `node` into the cluster `target`."""
    _add(level, state, node, state.labels[node], -1)
    _add(level, state, node, target, 1)
    state.labels[node] = target


@inline
def _offer(options: Options, cluster: int, count: int) -> int:
    """Add `cluster` to the first `count` options unless it is there. Returns their new number."""
    slot = options.slot[np.uint64(cluster)]
    if slot < count and options.cluster[np.uint64(slot)] == cluster:
        return count
    options.slot[cluster], options.cluster[count], options.pull[count] = count, cluster, 0
    return count + 1


@inline
def pulls(level: Level, state: State, node: int, also: int) -> int:
    """Fill `state.options` for `node`, and return their number.

    They hold its own cluster, every cluster that pulls it, and the cluster `also`.
    """
    options, own = state.options, state.labels[node]
    edges = range(np.uint64(level.start[node]), np.uint64(level.start[node + 1]))
    if state.width:
        count = len(state.sizes)
        for at in range(np.uint64(state.width)):
            options.pull[at] = 0
        for edge in edges:
            row = 2 * state.width * level.item[edge]
            dose, exposure = level.dose[edge], level.exposure[edge]
            for at in range(0, state.width, LANES):
                add_products(options.pull, at, state.table, row + 2 * at, exposure, dose)
    else:
        count = _offer(options, also, _offer(options, own, 0))
        for edge in edges:
            item, dose, exposure = level.item[edge], level.dose[edge], level.exposure[edge]
            for at in range(np.uint64(state.lists.start[item]), np.uint64(state.lists.stop[item])):
                cell = state.lists.cells[at]
                count = _offer(options, cell.cluster, count)
                slot = np.uint64(options.slot[np.uint64(cell.cluster)])
                options.pull[slot] += exposure * cell.dose + dose * cell.exposure
    options.pull[options.slot[own]] -= state.self_pull[node]
    return count


@inline
def pull_of(state: State, cluster: int) -> float:
    """The pull of a cluster among the options that `pulls` has just filled."""
    return state.options.pull[state.options.slot[cluster]]


@tight
def best_move(
    level: Level, state: State, node: int, limit: np.ndarray, also: int
) -> tuple[int, float]:
    """The best other cluster that stays within `limit` with `node`, and the gain; or -1."""
    count, own = pulls(level, state, node, also), state.labels[node]
    target, best = -1, NO_PULL
    for slot in range(count):
        cluster = state.options.cluster[slot]
        fits = state.sizes[cluster] + level.size[node] <= limit[cluster]
        if state.options.pull[slot] > best and cluster != own and fits:
            target, best = cluster, state.options.pull[slot]
    return target, float(best - pull_of(state, own))


@tight
def gain(level: Level, state: State, node: int, target: int) -> float:
    """By how much H falls if `node` moves to `target`."""
    pulls(level, state, node, target)
    return pull_of(state, target) - pull_of(state, state.labels[node])


@tight
def hold(level: Level, state: State) -> tuple[float, float]:
    """Sums over movable nodes: their own cluster's pull above the mean one's, and all pulls.

    They only set the scale of a search, so for many nodes they come from a sample.
    """
    held, total, stride = 0.0, 0.0, max(state.movable // _LEAST_SAMPLE, 1)
    for first in range(0, state.movable, stride):
        run = min(stride, state.movable - first)
        node = first + int(draw(0, first) * run)
        own, every = state.labels[node], 0.0
        for slot in range(pulls(level, state, node, own)):
            every += state.options.pull[slot]
        held += run * abs(pull_of(state, own) - every / len(state.sizes))
        total += run * every
    return held, total
