"""The multilevel search for balanced clusters of least H.

A cycle builds an affinity hierarchy, and anneals at each level on the way back down. The first
cycles start from segments of the line. A later one crosses two results: its hierarchy merges only
nodes that are together in both, so whole pieces of either can move at once.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bipclust_spark.kernels.affinity import hierarchy_of, line_of
from bipclust_spark.kernels.anneal import COLD, FRESH, WARM, anneal, cooling
from bipclust_spark.kernels.balance import Bounds, bounds_of, rebalance
from bipclust_spark.kernels.gains import state_of
from bipclust_spark.kernels.jit import derive, side_by_side
from bipclust_spark.kernels.level import Level, kept, level_of, select
from bipclust_spark.kernels.swaps import swap_pass


class Effort(NamedTuple):
    """How much to search. Small graphs get more generations, as far as `edges` pays for them."""

    population: int
    sweeps: int
    window: int
    generations: tuple[int, int]
    edges: int

    def generations_for(self, level: Level) -> int:
        return int(np.clip(self.edges // (level.edges + level.nodes), *self.generations))


EFFORTS = {
    "fast": Effort(population=2, sweeps=24, window=16, generations=(1, 4), edges=450_000),
    "default": Effort(population=2, sweeps=48, window=32, generations=(2, 6), edges=1_000_000),
    "best": Effort(population=4, sweeps=100, window=32, generations=(3, 8), edges=2_000_000),
}

# The nodes that a cluster has at the top, and the largest one's share of it. Tight communities
# are best moved whole, and loose ones are not worth the name, so cycles try both by turns.
_TOPS = ((3, 1 / 2), (16, 1 / 6))
_COARSE_SWEEPS = 0.4  # of those at the bottom


class Found(NamedTuple):
    kept: float
    labels: np.ndarray


def search(
    dose: sp.csr_array,
    exposure: sp.csr_array,
    clusters: int,
    *,
    effort: str,
    seed: int,
    max_ratio: float,
    sizes: np.ndarray | None = None,
) -> np.ndarray:
    """Label the rows of these shares. A row counts as one unit, or as its entry of `sizes`."""
    level = level_of(dose, exposure, sizes)
    bounds = bounds_of(int(level.size.sum()), clusters, max_ratio)
    return evolve(select(level, np.arange(level.nodes)), bounds, EFFORTS[effort], seed)


def evolve(level: Level, bounds: Bounds, effort: Effort, seed: int) -> np.ndarray:
    """The best of a population, whose members are improved side by side."""
    members = range(effort.population)

    def cycle(generation: int, member: int, *parents: np.ndarray) -> Found:
        top = _TOPS[(generation + member) % len(_TOPS)]
        return _cycle(level, bounds, effort, top, derive(seed, generation, member), parents)

    found = side_by_side(partial(cycle, 0), members)

    def offspring(generation: int, member: int) -> Found:
        mate = found[(member + 1 + generation % (len(found) - 1)) % len(found)]
        child = cycle(generation, member, found[member].labels, mate.labels)
        return child if child.kept > found[member].kept else found[member]

    for generation in range(1, effort.generations_for(level)):
        found = side_by_side(partial(offspring, generation), members)
    return max(found, key=lambda each: each.kept).labels


def _cycle(
    bottom: Level,
    bounds: Bounds,
    effort: Effort,
    coarseness: tuple[int, float],
    seed: int,
    parents: tuple[np.ndarray, ...],
) -> Found:
    clusters, (nodes_each, largest_share) = len(bounds.low), coarseness
    hierarchy = hierarchy_of(
        bottom,
        largest=max(int(bottom.size.sum() / clusters * largest_share), 2),
        fewest=nodes_each * clusters,
        window=effort.window,
        seed=seed,
        walls=parents[0] * clusters + parents[1] if parents else None,
    )
    top = hierarchy.levels[-1]
    labels = hierarchy.lift(parents[0]) if parents else _segments(top, clusters, seed)
    for depth, level in reversed(list(enumerate(hierarchy.levels))):
        state = state_of(level, labels, clusters)
        is_fresh = level is top and not parents
        if is_fresh:  # The melting point of mere segments would say little of the graph.
            anneal(level, state, bounds, np.full(3, COLD), derive(seed, "settle"))
        sweeps = int(effort.sweeps * (_COARSE_SWEEPS if depth else 1))
        heats = cooling(FRESH if is_fresh else WARM, COLD, sweeps)
        anneal(level, state, bounds, heats, derive(seed, "anneal", depth))
        labels = state.labels[hierarchy.parents[depth - 1]] if depth else state.labels
    rebalance(bottom, state, bounds)
    swap_pass(bottom, state, bounds)
    return Found(kept(bottom, state.labels), state.labels)


def _segments(level: Level, clusters: int, seed: int) -> np.ndarray:
    """Cut the line into runs of about equal size."""
    line = line_of(level, seed)
    size = level.size[line]
    labels = np.empty(level.nodes, np.int64)
    labels[line] = np.minimum((np.cumsum(size) - size / 2) * clusters // size.sum(), clusters - 1)
    return labels
