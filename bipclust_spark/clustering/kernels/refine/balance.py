"""The balance constraint, and the cheapest moves that satisfy it.

Definition 3.1 asks for clusters of equal size. Like the paper's own runs (Appendix H), we allow the
largest to exceed the smallest by a given ratio.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bipclust_spark.clustering.kernels.jit import inline, nonallocating
from bipclust_spark.clustering.kernels.level import Level
from bipclust_spark.clustering.kernels.refine.gains import best_move
from bipclust_spark.clustering.kernels.refine.sums import State, candidates_for, move
from bipclust_spark.clustering.kernels.threads import SERIAL, ThreadPool
from bipclust_spark.errors import InputError

# After a pass of `rebalance`, only the best candidates are scored again: this many for each excess
# unit, and at least the second number.
_SHORTLIST, _MIN_SHORTLIST = 16, 1024


class Bounds(NamedTuple):
    """The least and the most units of each cluster."""

    low: np.ndarray
    high: np.ndarray

    def admit(self, sizes: np.ndarray) -> bool:
        """Whether all of `sizes` are within the bounds."""
        return bool(np.all((self.low <= sizes) & (sizes <= self.high)))


def bounds_of(units: int, clusters: int, max_ratio: float) -> Bounds:
    """Bounds around the mean size, with high ÷ low ≤ `max_ratio`.

    Where no whole numbers satisfy that, the bounds differ by one.
    """
    if not 2 <= clusters <= units:
        allowed = f"from 2 to {units:,}, the number of units" if units > 1 else "at least 2"
        raise InputError(
            f"--clusters is {clusters:,}, but must be {allowed}"
            + ("." if units > 1 else f", and the units number {units}.")
        )
    least_high = -(-units // clusters)

    def high_for(low: int) -> int:
        high = int(min(low * max_ratio, units)) + 1
        while high / low > max_ratio:
            high -= 1
        return high

    low = min(max(math.ceil(2 * units / clusters / (1 + max_ratio)), 1), units // clusters)
    while high_for(low) < least_high and low < units // clusters:
        low += 1
    return Bounds(np.full(clusters, low), np.full(clusters, max(high_for(low), least_high)))


def apportion(total: int, weights: np.ndarray) -> np.ndarray:
    """Whole numbers that sum to `total`, each within one of its share by `weights`."""
    marks = np.cumsum(weights).astype(object) * int(total) // max(int(weights.sum()), 1)
    return np.diff(marks.astype(np.int64), prepend=0)


def nearest_sizes(sizes: np.ndarray, bounds: Bounds) -> np.ndarray:
    """The sizes within `bounds` that have the same sum and take the fewest moves to reach."""
    near = np.clip(sizes, bounds.low, bounds.high)
    missing = int(sizes.sum() - near.sum())
    if missing > 0:
        return near + apportion(missing, bounds.high - near)
    return near - apportion(-missing, near - bounds.low)


def rebalance(level: Level, state: State, bounds: Bounds, pool: ThreadPool = SERIAL) -> None:
    """Drain the clusters that are too large, then fill those too small, cheapest moves first."""
    all_nodes = np.arange(state.movable)
    for limit, sign in ((bounds.high, 1), (bounds.low, -1)):
        nodes = all_nodes
        while (excess := int(np.maximum(sign * (state.sizes - limit), 0).sum())) > 0:
            order = _cheapest_first(level, state, limit, nodes, pool)
            # Gains go stale as nodes move, so they are recomputed once half the excess has moved.
            if _apply_moves(level, state, limit, order, max(excess // 2, min(excess, 8))):
                nodes = order[: max(_SHORTLIST * excess, _MIN_SHORTLIST)]
            elif nodes is all_nodes:
                break
            else:
                nodes = all_nodes


def _cheapest_first(
    level: Level, state: State, limit: np.ndarray, nodes: np.ndarray, pool: ThreadPool
) -> np.ndarray:
    """Those of `nodes` that can move to a cluster below its limit, by their gains."""
    gains = np.full(len(nodes), -np.inf)

    def score(first: int, stop: int) -> None:
        own = state._replace(candidates=candidates_for(len(limit)))
        _fill_gains(level, own, limit, nodes[first:stop], gains[first:stop])

    # These nodes take about as long as equally many of the first do.
    pool.over(level.start[: len(nodes) + 1], score)
    can_move = np.flatnonzero(np.isfinite(gains))
    return nodes[can_move[np.argsort(-gains[can_move], kind="stable")]]


@inline
def _with_room(state: State, limit: np.ndarray, start: int) -> int:
    """The next cluster below its limit: the fallback for a node that is connected to none such."""
    for step in range(len(limit)):
        cluster = (start + step) % len(limit)
        if state.sizes[cluster] < limit[cluster]:
            return cluster
    return start


@inline
def _is_surplus(level: Level, state: State, node: int, limit: np.ndarray) -> bool:
    """Whether the cluster of `node` would still reach its limit without it."""
    own = state.labels[node]
    return 0 < level.size[node] <= state.sizes[own] - limit[own]


@nonallocating
def _fill_gains(
    level: Level, state: State, limit: np.ndarray, nodes: np.ndarray, gains: np.ndarray
) -> None:
    """The gain of each node's best move from a cluster above its limit to one below."""
    fallback = _with_room(state, limit, 0)
    for at, node in enumerate(nodes):
        if _is_surplus(level, state, node, limit):
            gains[at] = best_move(level, state, node, limit, fallback)[1]


@nonallocating
def _apply_moves(
    level: Level, state: State, limit: np.ndarray, order: np.ndarray, most: int
) -> int:
    """Move nodes in `order` until `most` units have moved, and return how many did."""
    moved = fallback = 0
    for node in order:
        if moved < most and _is_surplus(level, state, node, limit):
            fallback = _with_room(state, limit, fallback)
            target, _ = best_move(level, state, node, limit, fallback)
            if target >= 0:
                move(level, state, node, target)
                moved += level.size[node]
    return moved
