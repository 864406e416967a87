"""Greedy moves and swaps (step 2 of Appendix H). Each lowers H and respects the bounds."""

from __future__ import annotations

import numpy as np

from bipclust_spark.clustering.kernels.jit import kernel, nonallocating
from bipclust_spark.clustering.kernels.level import Level
from bipclust_spark.clustering.kernels.refine.balance import Bounds
from bipclust_spark.clustering.kernels.refine.gains import State, best_move, gain, move

# The partner with the highest gain may be the very neighbour that a node would join, in which case
# the swap gains nothing. So a few partners are tried.
_PARTNERS = 4


def swap_pass(level: Level, state: State, bounds: Bounds) -> int:
    """Make the improving moves that the bounds allow, then swap nodes whose moves they block.

    Returns the number of nodes moved.
    """
    targets, gains, moved = _greedy_moves(level, state, bounds)
    clusters, labels = len(state.sizes), state.labels[: state.movable]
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


@kernel
def _greedy_moves(level: Level, state: State, bounds: Bounds) -> tuple[np.ndarray, np.ndarray, int]:
    """Make each node's best move, if it lowers H and the bounds allow it.

    Returns each node's best other cluster, the gain of that move (0 if it was made), and the number
    of moves made.
    """
    targets, gains, moved = np.empty(state.movable, np.int64), np.zeros(state.movable), 0
    unlimited = np.full(len(state.sizes), 1 << 62)
    for node in range(state.movable):
        own, size = state.labels[node], level.size[node]
        target, gained = best_move(level, state, node, unlimited, (own + 1) % len(unlimited))
        targets[node] = target
        may_leave = state.sizes[own] - size >= bounds.low[own]
        if gained > 0 and may_leave and state.sizes[target] + size <= bounds.high[target]:
            move(level, state, node, target)
            moved += 1
        else:
            gains[node] = gained
    return targets, gains, moved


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
