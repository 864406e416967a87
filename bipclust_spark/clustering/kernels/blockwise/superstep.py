"""What one block does in a superstep, in which all blocks work at once and then synchronize."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bipclust_spark.clustering.kernels.blockwise.blocks import (
    Block,
    ExternalSums,
    with_external_nodes,
)
from bipclust_spark.clustering.kernels.coarsen.merging import hierarchy_of
from bipclust_spark.clustering.kernels.jit import derive
from bipclust_spark.clustering.kernels.level import Level
from bipclust_spark.clustering.kernels.refine.anneal import sweep, sweep_state_of
from bipclust_spark.clustering.kernels.refine.balance import Bounds, rebalance
from bipclust_spark.clustering.kernels.refine.gains import State, cohesion_sums, state_of
from bipclust_spark.clustering.kernels.refine.greedy import swap_pass

_WINDOW = 32
_UNITS_PER_GROUP = 10  # at the coarsest level of a block's own hierarchy


class Measure(NamedTuple):
    """Move nothing, and only return the statistics."""


class Anneal(NamedTuple):
    """Sweep once at each temperature.

    Groups of up to `max_group` closely linked units move first, and then single units.

    The size penalties start at `penalties`, and follow the block's own moves with this `slope`.
    """

    temperatures: np.ndarray
    penalties: np.ndarray
    slope: float
    max_group: int
    seed: int


class Rebalance(NamedTuple):
    """Change the block's count in each cluster by exactly its row of `changes`, then swap."""

    changes: Mapping[int, sp.csr_array]


Instruction = Measure | Anneal | Rebalance


class BlockStats(NamedTuple):
    """What a block tells the driver after a superstep. The last three are rows by cluster.

    Attributes:
        cohesion: The first sum of `gains.cohesion_sums`, from before the step.
        connectivity: The second of those sums.
        units: The block's units in each cluster.
        movable: Those of them that may move.
        sensitivity: The units that each cluster would lose here if its penalty rose by 1.
    """

    cohesion: float
    connectivity: float
    units: sp.csr_array
    movable: sp.csr_array
    sensitivity: sp.csr_array


def step(
    number: int,
    block: Block,
    labels: np.ndarray,
    external: Sequence[ExternalSums],
    instruction: Instruction,
    clusters: int,
) -> tuple[np.ndarray, BlockStats]:
    """Carry out `instruction` in the block `number`, and return its new labels and statistics."""
    level, state = with_external_nodes(block, labels, external, clusters)
    cohesion, connectivity = cohesion_sums(level, state)
    sensitivity = np.zeros(clusters)
    if isinstance(instruction, Anneal):
        instruction = instruction._replace(seed=derive(instruction.seed, number))
        neutral_size = state.sizes - instruction.penalties / instruction.slope
        if instruction.max_group > 1 and cohesion:
            state = _move_groups(level, state, instruction, neutral_size, cohesion)
        sensitivity = _anneal(level, state, instruction, neutral_size)
    elif isinstance(instruction, Rebalance):
        change = instruction.changes.get(number)
        sizes = state.sizes + (0 if change is None else change.toarray()[0])
        rebalance(level, state, Bounds(sizes, sizes))
        swap_pass(level, state, Bounds(sizes, sizes))

    movable = np.bincount(state.labels[: block.movable], minlength=clusters)
    rows = (sp.csr_array(row[np.newaxis]) for row in (state.sizes, movable, sensitivity))
    return state.labels[: len(labels)].astype(np.int32), BlockStats(cohesion, connectivity, *rows)


def _anneal(
    level: Level, state: State, instruction: Anneal, neutral_size: np.ndarray
) -> np.ndarray:
    """Sweep, and estimate each cluster's sensitivity from the units that entered or left it."""
    work, before = sweep_state_of(state, instruction.slope, neutral_size), state.labels.copy()
    for turn, temperature in enumerate(instruction.temperatures):
        sweep(level, state, work, temperature, derive(instruction.seed, level.nodes), turn)
    moved = before != state.labels
    ends = np.concatenate([before[moved], state.labels[moved]])
    turnover = np.bincount(ends, minlength=len(state.sizes))
    unpenalized = turnover / (2 * instruction.temperatures.mean())
    return unpenalized / (1 + instruction.slope * unpenalized)


def _move_groups(
    level: Level, state: State, instruction: Anneal, neutral_size: np.ndarray, cohesion: float
) -> State:
    """Coarsen the block within its clusters, and anneal each coarse level.

    The temperatures of a level are scaled by its cohesion per node, relative to that of the units.
    """
    clusters, fixed = len(state.sizes), level.nodes - state.movable
    # Each fixed node is a group of its own, so it is never merged and stays at the end of a level.
    groups = np.concatenate([state.labels[: state.movable], clusters + np.arange(fixed)])
    min_nodes = fixed + state.movable // _UNITS_PER_GROUP
    hierarchy = hierarchy_of(
        level, instruction.max_group, min_nodes, _WINDOW, instruction.seed, groups
    )
    labels = hierarchy.lift(state.labels)
    for above, parent in zip(hierarchy.levels[:0:-1], hierarchy.parents[::-1], strict=True):
        coarse = state_of(above, labels, clusters, above.nodes - fixed)
        if factor := cohesion_sums(above, coarse)[0] / coarse.movable / (cohesion / state.movable):
            scaled = instruction._replace(temperatures=factor * instruction.temperatures)
            _anneal(above, coarse, scaled, neutral_size)
        labels = coarse.labels[parent]
    return state_of(level, labels, clusters, state.movable)
