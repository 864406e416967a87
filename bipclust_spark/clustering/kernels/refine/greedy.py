"""Greedy moves and swaps, each of which lowers H and keeps the sizes within bounds."""

from __future__ import annotations

import numpy as np

from bipclust_spark.clustering.kernels.jit import kernel, tight
from bipclust_spark.clustering.kernels.level import Level
from bipclust_spark.clustering.kernels.refine.balance import Bounds
from bipclust_spark.clustering.kernels.refine.gains import State, best_move, gain, move

# The keenest partner may be the very neighbour that a node wants to join, so a few are tried.
_PARTNERS = 4


def swap_pass(level: Level, state: State, bounds: Bounds) -> int:
    """Move the nodes that have room to, then swap those that want each other's place.

    Returns the number of nodes moved.
    """
    targets, gains, moved = _wishes(level, state, bounds)
    clusters, labels = len(state.sizes), state.labels[: state.movable]
    route = labels * clusters + targets
    keen = np.flatnonzero(gains > 0)
    # Only the routes that lead back from a keen node's are of use.
    back = np.isin(route, targets[keen] * clusters + labels[keen])
    partners = np.flatnonzero(back & (targets != labels))
    partners = partners[np.lexsort((-gains[partners], route[partners]))]
    keen = keen[np.argsort(-gains[keen], kind="stable")]
    first = np.searchsorted(route[partners], targets[keen] * clusters + labels[keen])
    cursor = np.arange(len(partners) + 1)
    return moved + _swap(level, state, keen, first, partners, route, cursor)


@kernel
def _wishes(level: Level, state: State, bounds: Bounds) -> tuple[np.ndarray, np.ndarray, int]:
    """Each node's best other cluster and its gain. A wish that fits the bounds is granted."""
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


@tight
def _swap(
    level: Level,
    state: State,
    keen: np.ndarray,
    first: np.ndarray,
    partners: np.ndarray,
    route: np.ndarray,
    cursor: np.ndarray,
) -> int:
    """Swap each keen node with the keenest on the way back, if the exact gain is positive."""
    clusters, moved = len(state.sizes), 0
    for turn in range(len(keen)):
        node, head = keen[turn], first[turn]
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
