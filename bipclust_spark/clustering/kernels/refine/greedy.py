"""Greedy moves and swaps (step 2 of Appendix H). Each lowers H and respects the bounds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bipclust_spark.clustering.kernels.jit import nonallocating
from bipclust_spark.clustering.kernels.level import Level
from bipclust_spark.clustering.kernels.refine.balance import Bounds
from bipclust_spark.clustering.kernels.refine.gains import best_move, gain
from bipclust_spark.clustering.kernels.refine.sums import State, candidates_for, move
from bipclust_spark.clustering.kernels.threads import SERIAL, ThreadPool

# The partner with the highest gain may be the very neighbour that a node would join, in which case
# the swap gains nothing. So a few partners are tried.
_PARTNERS = 4


class _Moves(NamedTuple):
    """Each node's best other cluster, and the gain of that move, which is 0 if it was made."""

    targets: np.ndarray
    gains: np.ndarray


def swap_pass(level: Level, state: State, bounds: Bounds, pool: ThreadPool = SERIAL) -> int:
    """Make the improving moves that the bounds allow, then swap nodes whose moves they block.

    Returns the number of nodes moved.
    """
    clusters, labels = len(state.sizes), state.labels[: state.movable]
    best = _Moves(np.empty(state.movable, np.int64), np.empty(state.movable))
    unlimited = np.full(clusters, 1 << 62)

    def score(first: int, stop: int) -> None:
        own = state._replace(candidates=candidates_for(clusters))
        _score(level, own, unlimited, np.arange(first, stop), best)

    pool.over(level.start[: state.movable + 1], score)
    moved = _greedy_moves(level, state, bounds, unlimited, np.flatnonzero(best.gains > 0), best)
    targets, gains = best
    # A route encodes the source and the target of a node's best move in one number.
    route = labels * clusters + targets
    blocked = np.flatnonzero(gains > 0)
    # A partner's best move must be the reverse of a blocked move.
    back = np.isin(route, targets[blocked] * clusters + labels[blocked])
    partners = np.flatnonzero(back & (targets != labels))
    partners = partners[np.lexsort((-gains[partners], route[partners]))]
    blocked = blocked[np.argsort(-gains[blocked], kind="stable")]
    first = np.searchsorted(route[partners], targets[blocked] * clusters + labels[blocked])
    cursor = np.arange(len(partners) + 1)
    return moved + _swap(level, state, blocked, first, partners, route, cursor)


@nonallocating
def _score(
    level: Level, state: State, unlimited: np.ndarray, nodes: np.ndarray, best: _Moves
) -> None:
    for node in nodes:
        extra = (state.labels[node] + 1) % len(unlimited)
        best.targets[node], best.gains[node] = best_move(level, state, node, unlimited, extra)


@nonallocating
def _greedy_moves(
    level: Level,
    state: State,
    bounds: Bounds,
    unlimited: np.ndarray,
    nodes: np.ndarray,
    best: _Moves,
) -> int:
    """Make the best move of each of `nodes`, if it still lowers H and the bounds allow it."""
    moved = 0
    for at, node in enumerate(nodes):
        _score(level, state, unlimited, nodes[at : at + 1], best)
        own, target, size = state.labels[node], best.targets[node], level.size[node]
        may_leave = state.sizes[own] - size >= bounds.low[own]
        if best.gains[node] > 0 and may_leave and state.sizes[target] + size <= bounds.high[target]:
            move(level, state, node, target)
            best.gains[node] = 0
            moved += 1
    return moved


@nonallocating
def _swap(
    level: Level,
    state: State,
    blocked: np.ndarray,
    first: np.ndarray,
    partners: np.ndarray,
    route: np.ndarray,
    cursor: np.ndarray,
) -> int:
    """Swap each blocked node with the best partner on the reverse route, if that lowers H."""
    clusters, moved = len(state.sizes), 0
    for turn in range(len(blocked)):
        node, head = blocked[turn], first[turn]
        source, target = divmod(route[node], clusters)
        back = target * clusters + source
        if state.labels[node] != source or head == len(partners) or route[partners[head]] != back:
            continue
        gained = gain(level, state, node, target)
        move(level, state, node, target)
        swapped, tries = False, 0
        for at in range(cursor[head], len(partners)):
            other = partners[at]
            if route[other] != back or tries == _PARTNERS or swapped:
                break
            if state.labels[other] != target:
                cursor[head] += at == cursor[head]
                continue
            tries += 1
            if level.size[other] == level.size[node]:
                swapped = gained + gain(level, state, other, source) > 0
            if swapped:
                move(level, state, other, source)
                moved += 2
        if not swapped:
            move(level, state, node, source)
    return moved
