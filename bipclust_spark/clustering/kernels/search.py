"""The multilevel search for balanced clusters that minimize H (Lemma 3.2).

A cycle coarsens the graph by affinity clustering, and refines the clustering by simulated annealing
at each level on the way back. The first cycles share their finer levels, and get their initial
clusters by greedy growing at the coarsest.

Later cycles recombine two solutions, as evolutionary partitioners do. They merge only nodes that
are in the same cluster in both parents, so that whole pieces of either can move at once.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bipclust_spark.clustering.kernels.coarsen.growth import grow
from bipclust_spark.clustering.kernels.coarsen.locality import localized
from bipclust_spark.clustering.kernels.coarsen.merging import Hierarchy, hierarchy_of
from bipclust_spark.clustering.kernels.jit import derive
from bipclust_spark.clustering.kernels.level import Level, internal_weight, level_of
from bipclust_spark.clustering.kernels.refine.anneal import (
    END_TEMPERATURE,
    START_TEMPERATURE,
    anneal,
    cooling_schedule,
)
from bipclust_spark.clustering.kernels.refine.balance import Bounds, bounds_of, rebalance
from bipclust_spark.clustering.kernels.refine.gains import state_of
from bipclust_spark.clustering.kernels.refine.greedy import swap_pass
from bipclust_spark.clustering.kernels.threads import ThreadPool, all_cores


class Effort(NamedTuple):
    """How much to search.

    Attributes:
        population: The number of solutions that are improved side by side.
        sweeps: The sweeps of annealing at the finest level.
        window: The most neighbours that a node samples through one item.
        generations: The least and the most generations, the initial one included.
        work: Within those limits, a graph gets `work` ÷ its load generations.
    """

    population: int
    sweeps: int
    window: int
    generations: tuple[int, int]
    work: int

    def generations_for(self, level: Level) -> int:
        return int(np.clip(self.work // level.load, *self.generations))

    def starts_for(self, level: Level) -> int:
        """The number of initial solutions.

        A tiny graph has no coarse levels at which to escape a poor start, so it gets more.
        """
        each = np.clip(_TINY_LOAD // level.load, 1, _MAX_STARTS)
        return self.population * int(each)


EFFORTS = {
    "fast": Effort(population=2, sweeps=24, window=16, generations=(1, 4), work=450_000),
    "default": Effort(population=2, sweeps=48, window=32, generations=(2, 6), work=1_000_000),
    "best": Effort(population=4, sweeps=100, window=32, generations=(3, 8), work=2_000_000),
}

# Two shapes of the coarsest level: its nodes per cluster, and the size of the largest node as a
# fraction of a cluster. Large nodes suit graphs with strong communities, which are best moved
# whole, and small nodes suit the others. Cycles alternate between the two.
_COARSEST = ((16, 1 / 6), (3, 1 / 2))
# Every coarse level gets this fraction of the work of the finest, so a small level gets many
# sweeps, up to this multiple of the usual number.
_COARSE_WORK, _MAX_SWEEPS = 0.4, 32
_TINY_LOAD, _MAX_STARTS = 4000, 8
_NEGLIGIBLE_CUT = 0.01  # as a fraction of H under unit-level randomization


class Solution(NamedTuple):
    """A clustering and its `level.internal_weight`, of which more is better."""

    internal_weight: float
    labels: np.ndarray


def search(
    dose_weights: sp.csr_array,
    exposure_weights: sp.csr_array,
    clusters: int,
    *,
    effort: str,
    seed: int,
    max_ratio: float,
    sizes: np.ndarray | None = None,
) -> np.ndarray:
    """Give each row of these shares a cluster from 0, so that H is as small as can be found.

    For the balance, a row counts as one unit, or as its entry of `sizes`.
    """
    level, order = localized(level_of(dose_weights, exposure_weights, sizes))
    bounds = bounds_of(int(level.size.sum()), clusters, max_ratio)
    labels = np.empty_like(order)
    labels[order] = evolve(level, bounds, EFFORTS[effort], seed)
    return labels


def evolve(level: Level, bounds: Bounds, effort: Effort, seed: int) -> np.ndarray:
    """Improve a population of solutions in parallel, and return the labels of the best."""
    members, clusters, cores = range(effort.population), len(bounds.low), all_cores()
    cores_per_member = -(-cores // effort.population)
    shared = _hierarchy(level, clusters, _COARSEST[0], effort.window, seed, None, cores)

    def initial_solution(member: int) -> Solution:
        own_seed = derive(seed, 0, member)
        coarsest = _COARSEST[member % len(_COARSEST)]
        above = _hierarchy(
            shared.levels[-1], clusters, coarsest, effort.window, own_seed, None, cores_per_member
        )
        hierarchy = Hierarchy(shared.levels + above.levels[1:], shared.parents + above.parents)
        labels = grow(hierarchy.levels[-1], clusters, own_seed)
        return _uncoarsen(hierarchy, labels, bounds, effort.sweeps, own_seed)

    def offspring(generation: int, member: int) -> Solution:
        parent, own_seed = population[member], derive(seed, generation, member)
        mate = population[(member + 1 + generation % (len(population) - 1)) % len(population)]
        coarsest = _COARSEST[(generation + member) % len(_COARSEST)]
        groups = parent.labels * clusters + mate.labels
        hierarchy = _hierarchy(
            level, clusters, coarsest, effort.window, own_seed, groups, cores_per_member
        )
        labels = hierarchy.lift(parent.labels)
        child = _uncoarsen(hierarchy, labels, bounds, effort.sweeps, own_seed)
        return child if child.internal_weight > parent.internal_weight else parent

    with ThreadPool(cores) as pool:
        population = pool.map(initial_solution, range(effort.starts_for(level)))
        while len(population) > effort.population:
            del population[int(np.argmin([each.internal_weight for each in population]))]
        for generation in range(1, effort.generations_for(level)):
            best = max(each.internal_weight for each in population)
            if generation == 1 and _cut_is_negligible(level, best):
                break
            population = pool.map(partial(offspring, generation), members)
    return max(population, key=lambda each: each.internal_weight).labels


def _hierarchy(
    level: Level,
    clusters: int,
    coarsest: tuple[int, float],
    window: int,
    seed: int,
    groups: np.ndarray | None,
    cores: int,
) -> Hierarchy:
    nodes_per_cluster, largest_share = coarsest
    largest = max(int(level.size.sum() / clusters * largest_share), 2)
    return hierarchy_of(level, largest, nodes_per_cluster * clusters, window, seed, groups, cores)


def _uncoarsen(
    hierarchy: Hierarchy, labels: np.ndarray, bounds: Bounds, sweeps: int, seed: int
) -> Solution:
    """Anneal each level, starting from `labels` of the coarsest. Then rebalance and swap."""
    for depth, level in reversed(list(enumerate(hierarchy.levels))):
        state = state_of(level, labels, len(bounds.low))
        factor = min(_COARSE_WORK * hierarchy.levels[0].load / level.load, _MAX_SWEEPS)
        level_sweeps = int(sweeps * factor) if depth else sweeps
        temperatures = cooling_schedule(START_TEMPERATURE, END_TEMPERATURE, level_sweeps)
        anneal(level, state, bounds, temperatures, derive(seed, "anneal", depth))
        labels = state.labels[hierarchy.parents[depth - 1]] if depth else state.labels
    rebalance(level, state, bounds)
    swap_pass(level, state, bounds)
    return Solution(internal_weight(level, state.labels), state.labels)


def _cut_is_negligible(level: Level, inside: float) -> bool:
    """Whether so little of the fold is cut that further search could not matter."""
    whole = internal_weight(level, np.zeros(level.nodes, np.int64))
    alone = internal_weight(level, np.arange(level.nodes))
    return whole - inside <= _NEGLIGIBLE_CUT * (whole - alone)
