"""The multilevel search for balanced clusters of least H.

A cycle builds an affinity hierarchy, and anneals at each level on the way back down. The first
cycles share its lower levels, and grow their clusters at the top. A later one crosses two results:
it merges only nodes that are together in both, so whole pieces of either can move at once.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bipclust_spark.clustering.kernels.coarsen.growth import grow
from bipclust_spark.clustering.kernels.coarsen.locality import localized
from bipclust_spark.clustering.kernels.coarsen.merging import Hierarchy, hierarchy_of
from bipclust_spark.clustering.kernels.cores import Crew, all_cores
from bipclust_spark.clustering.kernels.jit import derive
from bipclust_spark.clustering.kernels.level import Level, kept, level_of
from bipclust_spark.clustering.kernels.refine.anneal import COLD, WARM, anneal, cooling
from bipclust_spark.clustering.kernels.refine.balance import Bounds, bounds_of, rebalance
from bipclust_spark.clustering.kernels.refine.gains import state_of
from bipclust_spark.clustering.kernels.refine.greedy import swap_pass


class Effort(NamedTuple):
    """How much to search. Small graphs get more generations, as far as `edges` pays for them."""

    population: int
    sweeps: int
    window: int
    generations: tuple[int, int]
    edges: int

    def generations_for(self, level: Level) -> int:
        return int(np.clip(self.edges // level.load, *self.generations))

    def founders_for(self, level: Level) -> int:
        """A tiny graph has no hierarchy to escape a poor start by, so it gets more starts."""
        each = np.clip(_TINY // level.load, 1, _MOST_STARTS)
        return self.population * int(each)


EFFORTS = {
    "fast": Effort(population=2, sweeps=24, window=16, generations=(1, 4), edges=450_000),
    "default": Effort(population=2, sweeps=48, window=32, generations=(2, 6), edges=1_000_000),
    "best": Effort(population=4, sweeps=100, window=32, generations=(3, 8), edges=2_000_000),
}

# The nodes that a cluster has at the top, and the largest one's share of it. Tight communities
# are best moved whole, and loose ones are not worth the name, so cycles try both by turns.
_TOPS = ((16, 1 / 6), (3, 1 / 2))
# Every coarse level gets this share of the work at the bottom, so a small one gets many sweeps.
_COARSE_WORK, _MOST_SWEEPS = 0.4, 32
_TINY, _MOST_STARTS = 4000, 8
_CLEAN = 0.01  # of the H that no clustering leaves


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
    level, order = localized(level_of(dose, exposure, sizes))
    bounds = bounds_of(int(level.size.sum()), clusters, max_ratio)
    labels = np.empty_like(order)
    labels[order] = evolve(level, bounds, EFFORTS[effort], seed)
    return labels


def evolve(level: Level, bounds: Bounds, effort: Effort, seed: int) -> np.ndarray:
    """The best of a population, whose members are improved side by side."""
    members, clusters, cores = range(effort.population), len(bounds.low), all_cores()
    cores_each = -(-cores // effort.population)
    shared = _hierarchy(level, clusters, _TOPS[0], effort.window, seed, None, cores)

    def founder(member: int) -> Found:
        own = derive(seed, 0, member)
        top = _TOPS[member % len(_TOPS)]
        above = _hierarchy(shared.levels[-1], clusters, top, effort.window, own, None, cores_each)
        hierarchy = Hierarchy(shared.levels + above.levels[1:], shared.parents + above.parents)
        labels = grow(hierarchy.levels[-1], clusters, own)
        return _descend(hierarchy, labels, bounds, effort.sweeps, own)

    def offspring(generation: int, member: int) -> Found:
        parent, own = found[member], derive(seed, generation, member)
        mate = found[(member + 1 + generation % (len(found) - 1)) % len(found)]
        top = _TOPS[(generation + member) % len(_TOPS)]
        walls = parent.labels * clusters + mate.labels
        hierarchy = _hierarchy(level, clusters, top, effort.window, own, walls, cores_each)
        child = _descend(hierarchy, hierarchy.lift(parent.labels), bounds, effort.sweeps, own)
        return child if child.kept > parent.kept else parent

    with Crew(cores) as crew:
        found = crew.map(founder, range(effort.founders_for(level)))
        while len(found) > effort.population:
            del found[int(np.argmin([each.kept for each in found]))]
        for generation in range(1, effort.generations_for(level)):
            if generation == 1 and _is_clean(level, max(each.kept for each in found)):
                break
            found = crew.map(partial(offspring, generation), members)
    return max(found, key=lambda each: each.kept).labels


def _hierarchy(
    level: Level,
    clusters: int,
    top: tuple[int, float],
    window: int,
    seed: int,
    walls: np.ndarray | None,
    cores: int,
) -> Hierarchy:
    nodes_each, largest_share = top
    largest = max(int(level.size.sum() / clusters * largest_share), 2)
    return hierarchy_of(level, largest, nodes_each * clusters, window, seed, walls, cores)


def _descend(
    hierarchy: Hierarchy, labels: np.ndarray, bounds: Bounds, sweeps: int, seed: int
) -> Found:
    """Anneal each level from these `labels` of the top, then balance and swap."""
    for depth, level in reversed(list(enumerate(hierarchy.levels))):
        state = state_of(level, labels, len(bounds.low))
        share = min(_COARSE_WORK * hierarchy.levels[0].load / level.load, _MOST_SWEEPS)
        heats = cooling(WARM, COLD, int(sweeps * (share if depth else 1)))
        anneal(level, state, bounds, heats, derive(seed, "anneal", depth))
        labels = state.labels[hierarchy.parents[depth - 1]] if depth else state.labels
    rebalance(level, state, bounds)
    swap_pass(level, state, bounds)
    return Found(kept(level, state.labels), state.labels)


def _is_clean(level: Level, inside: float) -> bool:
    """Whether so little of the fold is cut that no more search could matter."""
    whole, alone = kept(level, np.zeros(level.nodes, np.int64)), kept(level, np.arange(level.nodes))
    return whole - inside <= _CLEAN * (whole - alone)
