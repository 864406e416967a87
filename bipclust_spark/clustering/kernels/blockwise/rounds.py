"""Rounds of refinement over blocks: step 2 of Appendix H, distributed.

In a superstep all blocks move their units at once, each against the others as they were before it.
A penalty on each cluster keeps its size near its bounds, and the last step of a round restores the
bounds exactly. The round is accepted only if H fell.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from bipclust_spark.clustering.kernels.blockwise.size_control import (
    GlobalStats,
    PenaltyController,
    global_stats,
    quotas,
)
from bipclust_spark.clustering.kernels.blockwise.superstep import (
    Anneal,
    BlockStats,
    Instruction,
    Measure,
    Rebalance,
)
from bipclust_spark.clustering.kernels.jit import derive
from bipclust_spark.clustering.kernels.refine.anneal import (
    END_TEMPERATURE,
    START_TEMPERATURE,
    cooling_schedule,
)
from bipclust_spark.clustering.kernels.refine.balance import Bounds

Labels = TypeVar("Labels")
_COOLING_PER_ROUND, _MIN_START_TEMPERATURE = 0.85, 0.3
_MIN_SWEEPS, _SWEEPS_PER_ROUND = 4, 32
# The quench takes this fraction of a round. Sizes shift as the temperature drops, and penalties
# need a few steps to follow. Any imbalance that remains is removed by quotas, which ignore gains.
_QUENCH = 0.3
_STEPS_WITH_GROUPS = 0.8  # as a fraction of a round
_MAX_GROUP = 1 / 6  # as a fraction of a cluster


class Blocks(Protocol[Labels]):
    """A graph in blocks, on Spark or elsewhere. Its labels are never changed in place."""

    def step(
        self, labels: Labels, instruction: Instruction
    ) -> tuple[Labels, dict[int, BlockStats]]:
        """The labels after every block has carried out `instruction`, and their statistics."""

    def internal_weight(self, labels: Labels) -> float:
        """The weight of the fold inside clusters. H is a constant minus this."""

    def repack(self, labels: Labels) -> Labels:
        """Pack the units into new blocks, cluster by cluster. All earlier labels are released."""

    def release(self, labels: Labels) -> None:
        """Free the storage of these labels."""


class Schedule(NamedTuple):
    """How long to refine.

    Attributes:
        rounds: The most rounds.
        steps: The supersteps of annealing in each. With none, a round is one pass of swaps.
        tolerance: Stop when a round's gain, relative to the cohesion, is below this.
        move_groups: Whether closely linked units move in groups as well as alone.
    """

    rounds: int
    steps: int
    tolerance: float = 0.0
    move_groups: bool = False


def improve(
    blocks: Blocks[Labels], labels: Labels, bounds: Bounds, schedule: Schedule, seed: int
) -> Labels:
    """Run rounds from balanced `labels`, until the schedule ends or a round gains too little."""
    controller, stats = PenaltyController(bounds), blocks.step(labels, Measure())[1]
    internal_weight = blocks.internal_weight(labels)
    for number in range(schedule.rounds):
        if number and schedule.steps:
            labels = blocks.repack(labels)
        candidate = labels
        for turn in range(schedule.steps + 1):
            instruction: Instruction
            if turn < schedule.steps:
                total = global_stats(stats)
                instruction = _annealing(controller, total, schedule, number, turn, seed)
            else:
                instruction = Rebalance(quotas(stats, bounds))
            last, (candidate, stats) = candidate, blocks.step(candidate, instruction)
            if last is not labels:
                blocks.release(last)

        before, internal_weight = internal_weight, blocks.internal_weight(candidate)
        total = global_stats(stats)
        if not (internal_weight > before and bounds.admit(total.sizes)):
            blocks.release(candidate)
            break
        blocks.release(labels)
        labels = candidate
        # The cohesion counts each link from both of its ends, hence the factor 2.
        if 2 * (internal_weight - before) < schedule.tolerance * total.cohesion:
            break
    return labels


def _annealing(
    controller: PenaltyController,
    total: GlobalStats,
    schedule: Schedule,
    number: int,
    turn: int,
    seed: int,
) -> Anneal:
    """The instruction for step `turn` of round `number`. Later rounds start cooler."""
    start = max(START_TEMPERATURE * _COOLING_PER_ROUND**number, _MIN_START_TEMPERATURE)
    sweeps = max(_MIN_SWEEPS * schedule.steps, _SWEEPS_PER_ROUND)
    temperatures = cooling_schedule(start, END_TEMPERATURE, sweeps, _QUENCH)
    scale, penalties, slope = controller.update(total)
    in_groups = schedule.move_groups and turn < _STEPS_WITH_GROUPS * schedule.steps
    return Anneal(
        scale * np.array_split(temperatures, schedule.steps)[turn],
        penalties,
        slope,
        int(total.sizes.mean() * _MAX_GROUP) if in_groups else 1,
        derive(seed, number, turn),
    )
