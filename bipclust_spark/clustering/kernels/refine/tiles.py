"""Annealing of a large level on any number of cores, with the same result on each.

The nodes are cut into *tiles*, whose number depends on the level alone. All tiles sweep at once.
Each item belongs to the tile that holds most of it, and that tile sees its sums change move by
move. The others read a copy of them, which is brought up to date after the sweep.

Nor does a tile see how the others change the sizes of clusters, and together they could overshoot.
So one thread then goes through the moves in order, and undoes those that the true penalties would
have stopped.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from bipclust_spark.clustering.kernels.jit import derive, nonallocating
from bipclust_spark.clustering.kernels.level import Level, transpose
from bipclust_spark.clustering.kernels.refine.anneal import (
    SweepState,
    scale_of,
    sweep,
    sweep_state_of,
    update_multipliers,
    update_penalty,
)
from bipclust_spark.clustering.kernels.refine.balance import Bounds
from bipclust_spark.clustering.kernels.refine.gains import COHESION_SAMPLE, cohesion_sums
from bipclust_spark.clustering.kernels.refine.sums import (
    State,
    add_edge,
    blank_state,
    candidates_for,
    clear_row,
    copy_row,
    fill_self_connectivity,
)
from bipclust_spark.clustering.kernels.simd import prefetch
from bipclust_spark.clustering.kernels.threads import ThreadPool, equal_spans

_TILE_EDGES, _TILE_NODES, _MOST_TILES = 50_000, 16, 256
_AHEAD = np.uint64(24)  # The label of a node is fetched this many edges before its use.


class _Items(NamedTuple):
    """For each item: the tile that owns it, the row of its copy, and whether its sums are stale.

    An item that only its owner uses has no copy, and its own row stands for that.
    """

    owner: np.ndarray
    copy: np.ndarray
    is_stale: np.ndarray


class _Tile(NamedTuple):
    """Views of the nodes in `span`. An edge of this `level` names the row of sums it reads."""

    level: Level
    state: State
    span: slice


def has_tiles(level: Level) -> bool:
    """Whether the level is large enough to be cut into several."""
    return _tile_count(level) > 1


def _tile_count(level: Level) -> int:
    return min(level.edges // _TILE_EDGES, level.nodes // _TILE_NODES, _MOST_TILES)


def anneal_in_tiles(
    level: Level,
    labels: np.ndarray,
    bounds: Bounds,
    temperatures: np.ndarray,
    seed: int,
    pool: ThreadPool,
) -> State:
    """As `anneal.anneal`, for a level in which closely linked nodes have nearby numbers."""
    clusters, by_item = len(bounds.low), transpose(level, pool)
    state, items, tiles = _tiled(level, by_item, labels, clusters, pool)
    item_spans = pool.spans(by_item.start)
    pool.map(refresh := partial(_refresh, by_item, state, items), item_spans)

    sample = -(-COHESION_SAMPLE // len(tiles) // 4)
    sums = pool.map(lambda tile: cohesion_sums(tile.level, tile.state, sample), tiles)
    cohesion, connectivity = np.sum(sums, axis=0)
    scale = scale_of(cohesion, connectivity, level.nodes, int(level.size.sum()), clusters)
    work, multiplier = sweep_state_of(state, scale.slope, state.sizes), np.zeros(clusters)
    works = [_part_of(work, tile.span) for tile in tiles]
    seeds = [derive(seed, number) for number in range(len(tiles))]
    before, moved = state.labels.copy(), np.empty(level.nodes, np.int64)

    def sweep_tile(temperature: float, turn: int, at: int) -> np.ndarray:
        own, view, span = tiles[at]
        view.sizes[:] = state.sizes
        sweep(own, view, works[at], temperature, seeds[at], turn)
        count = _list_moves(own, view.labels, before[span], items.is_stale, moved[span])
        return moved[span][:count] + span.start

    for turn, temperature in enumerate(temperatures * scale.temperature):
        update_multipliers(state.sizes, bounds, multiplier, work.neutral_size)
        if turn == len(temperatures) - 2:  # No node may skip the end of the quench.
            work.skip[:] = 0
        moves = pool.map(partial(sweep_tile, temperature, turn), range(len(tiles)))
        _confirm(level, state, work, np.concatenate(moves), before, items)
        pool.map(refresh, item_spans)
    return state


def _part_of(work: SweepState, span: slice) -> SweepState:
    """The view of one tile, with penalties of its own."""
    penalties = {name: getattr(work, name).copy() for name in ("penalty", "slot_penalty")}
    return work._replace(skip=work.skip[span], tolerance=work.tolerance[span], **penalties)


def _tiled(
    level: Level, by_item: Level, labels: np.ndarray, clusters: int, pool: ThreadPool
) -> tuple[State, _Items, list[_Tile]]:
    """The state of the whole level, with all its sums still stale, and the tiles that share it."""
    spans = equal_spans(level.start, max(_tile_count(level), 1))
    tile_of = np.repeat(np.arange(len(spans), dtype=np.int16), np.diff(spans).ravel())
    owner, is_shared = np.zeros(level.items, np.int16), np.zeros(level.items, bool)
    pool.over(by_item.start, partial(_find_owners, by_item, tile_of, owner, is_shared))

    copied, copy = np.flatnonzero(is_shared), np.arange(level.items, dtype=np.int32)
    copy[copied] = level.items + np.arange(len(copied))
    items = _Items(owner, copy, np.ones(level.items + len(copied), bool))
    state, rows = blank_state(level, labels, clusters, copied), np.empty_like(level.item)
    state.sizes[:] = np.bincount(labels, level.size, clusters)

    def tile(number: int) -> _Tile:
        first, stop = spans[number]
        own = level._replace(start=level.start[first : stop + 1], size=level.size[first:stop])
        _choose_rows(own, items, number, rows)
        view = state._replace(
            labels=state.labels[first:stop],
            sizes=state.sizes.copy(),
            movable=stop - first,
            self_connectivity=state.self_connectivity[first:stop],
            candidates=candidates_for(clusters),
        )
        fill_self_connectivity(own, view)
        return _Tile(own._replace(item=rows), view, slice(first, stop))

    return state, items, pool.map(tile, range(len(spans)))


@nonallocating
def _find_owners(
    by_item: Level,
    tile_of: np.ndarray,
    owner: np.ndarray,
    is_shared: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """An item lists its nodes in order, so those of one tile form a run."""
    for item in range(first, stop):
        last, run, most = -1, 0.0, -1.0
        for edge in range(by_item.start[item], by_item.start[item + 1]):
            tile = tile_of[by_item.item[edge]]
            if tile != last:
                is_shared[item], last, run = last >= 0, tile, 0.0
            run += by_item.exposure_weight[edge]
            if run > most:
                owner[item], most = tile, run


@nonallocating
def _choose_rows(level: Level, items: _Items, tile: int, rows: np.ndarray) -> None:
    for edge in range(level.start[0], level.start[-1]):
        item = level.item[edge]
        rows[edge] = item if items.owner[item] == tile else items.copy[item]


@nonallocating
def _list_moves(
    level: Level, labels: np.ndarray, before: np.ndarray, is_stale: np.ndarray, moved: np.ndarray
) -> int:
    """Count and list the nodes of a tile that moved, and mark their rows. Others may too."""
    count = 0
    for node in range(len(before)):
        if before[node] != labels[node]:
            moved[count], count = node, count + 1
            for edge in range(level.start[node], level.start[node + 1]):
                is_stale[level.item[edge]] = True
    return count


@nonallocating
def _confirm(
    level: Level,
    state: State,
    work: SweepState,
    moved: np.ndarray,
    before: np.ndarray,
    items: _Items,
) -> None:
    """Count each move in the sizes of the whole level, or undo it."""
    for cluster in range(len(state.sizes)):
        update_penalty(state, work, cluster)
    for node in moved:
        source, target = before[node], state.labels[node]
        if work.penalty[target] - work.penalty[source] > work.tolerance[node]:
            state.labels[node] = source
            for edge in range(level.start[node], level.start[node + 1]):
                items.is_stale[items.copy[level.item[edge]]] = True
        else:
            before[node] = target
            state.sizes[source] -= level.size[node]
            state.sizes[target] += level.size[node]
            update_penalty(state, work, source)
            update_penalty(state, work, target)


@nonallocating
def _refresh(by_item: Level, state: State, items: _Items, span: tuple[int, int]) -> None:
    """Add up the sums that missed a move, and copy those that changed."""
    last = np.uint64(len(by_item.item) - 1)
    for item in range(span[0], span[1]):
        copy = items.copy[item]
        if items.is_stale[copy]:
            clear_row(state, item)
            for edge in range(np.uint64(by_item.start[item]), np.uint64(by_item.start[item + 1])):
                prefetch(state.labels, np.int64(by_item.item[min(edge + _AHEAD, last)]))
                a, b = by_item.dose_weight[edge], by_item.exposure_weight[edge]
                add_edge(state, item, state.labels[np.uint64(by_item.item[edge])], a, b, 1)
        if copy != item and (items.is_stale[item] or items.is_stale[copy]):
            copy_row(state, item, copy)
        items.is_stale[item] = items.is_stale[copy] = False
