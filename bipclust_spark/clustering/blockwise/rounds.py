"""Rounds of refinement over blocks: step 2 of Appendix H, distributed.

In a superstep all blocks move their units at once, each against the others as they were before it.
A penalty on each cluster keeps its size near its bounds, and the last step of a round restores the
bounds exactly. The round is accepted only if H fell.
"""

from __future__ import annotations

import itertools
import math
from functools import partial

import numpy as np
import scipy.sparse as sp

from bipclust_spark.clustering.blockwise.blocks import (
    Block,
    InternalWeight,
    Labels,
    RoundedWeights,
    Sums,
    Weights,
    reply,
    weigh,
)
from bipclust_spark.clustering.blockwise.homes import Graph
from bipclust_spark.clustering.blockwise.messages import Mail, Network
from bipclust_spark.clustering.blockwise.packing import (
    Packing,
    cluster_starts,
    pack,
    regroup,
)
from bipclust_spark.clustering.blockwise.schedule import Schedule
from bipclust_spark.clustering.blockwise.size_control import (
    GlobalStats,
    PenaltyController,
    global_stats,
    quotas,
)
from bipclust_spark.clustering.blockwise.superstep import (
    Anneal,
    BlockStats,
    Instruction,
    Rebalance,
    step,
)
from bipclust_spark.clustering.kernels.jit import derive
from bipclust_spark.clustering.kernels.refine.anneal import (
    END_TEMPERATURE,
    START_TEMPERATURE,
    cooling_schedule,
)
from bipclust_spark.clustering.kernels.refine.balance import Bounds
from bipclust_spark.progress import log

_COOLING_PER_ROUND, _MIN_START_TEMPERATURE = 0.85, 0.3
_MIN_SWEEPS, _SWEEPS_PER_ROUND = 4, 32
# The quench takes this fraction of a round. Sizes shift as the temperature drops, and penalties
# need a few steps to follow. Any imbalance that remains is removed by quotas, which ignore gains.
_QUENCH = 0.3
_STEPS_WITH_GROUPS = 0.8  # as a fraction of a round
_MAX_GROUP = 1 / 6  # as a fraction of a cluster


class Blocks:
    """A graph in stored blocks. Its labels are stored mail, and are never changed in place."""

    def __init__(
        self, network: Network, graph: Graph, packing: Packing, clusters: int, units: Mail
    ) -> None:
        self._network, self._graph, self._packing = network, graph, packing
        self._clusters, self._steps = clusters, itertools.count(1)
        self.packed = self._pack(units)

    def _pack(self, units: Mail) -> Mail:
        mail = self._network.deliver(partial(pack, self._graph, self._clusters), units)
        return self._network.store(mail, "blocks")[0]

    def repack(self, labels: Mail, total: GlobalStats) -> Mail:
        """Pack the units into new blocks, cluster by cluster. All earlier labels are released."""
        task = partial(regroup, self._packing, cluster_starts(total.load))
        old = self.packed
        units = self._network.deliver(task, old.of(Block, Weights), labels.of(Labels))
        self.packed = self._pack(units)
        self._network.drop(labels)
        self._network.drop(old)
        return self.packed

    def step(self, labels: Mail, instruction: Instruction) -> tuple[Mail, GlobalStats]:
        """The labels after every block has carried out `instruction`, and their statistics."""
        log.info("Swaps, step %d: %s", next(self._steps), type(instruction).__name__.lower())
        network, clusters = self._network, self._clusters
        replies = network.deliver(partial(reply, clusters), labels.of(Sums))
        task = partial(step, self._graph, clusters, instruction)
        blocks = self.packed.of(Block, RoundedWeights)
        sent = network.deliver(task, replies, blocks, labels.of(Labels))
        labels, reports = network.store(sent, "step", reports=True)
        return labels, global_stats(reports.each(BlockStats), network.tasks, clusters)

    def internal_weight(self, labels: Mail) -> float:
        """The weight of the fold inside clusters. H is a constant minus a multiple of this."""
        sent = self._network.deliver(partial(weigh, self._graph, self._clusters), labels.of(Sums))
        stored, reports = self._network.store(sent, "weight", reports=True)
        self._network.drop(stored)
        return math.fsum(reports.all(InternalWeight).weight) if reports.has(InternalWeight) else 0.0

    def release(self, labels: Mail) -> None:
        if labels is not self.packed:
            self._network.drop(labels)

    @property
    def no_changes(self) -> sp.csr_array:
        return sp.csr_array((self._network.tasks, self._clusters), dtype=np.int64)


def improve(blocks: Blocks, units: int, bounds: Bounds, schedule: Schedule, seed: int) -> Mail:
    """Run rounds from the balanced labels that were packed, while each gains enough."""
    controller, labels = PenaltyController(bounds), blocks.packed
    internal_weight = blocks.internal_weight(labels)
    total: GlobalStats | None = None
    for number in range(schedule.rounds):
        if total and schedule.steps:
            labels = blocks.repack(labels, total)
        candidate = labels
        for turn in range(schedule.steps + 1):
            instruction: Instruction
            if turn < schedule.steps:
                in_groups = schedule.move_groups and turn < _STEPS_WITH_GROUPS * schedule.steps
                instruction = Anneal(
                    np.array_split(_temperatures(schedule, number), schedule.steps)[turn],
                    controller.update(total) if total else None,
                    units,
                    int(units / len(bounds.low) * _MAX_GROUP) if in_groups else 1,
                    derive(seed, number, turn),
                )
            else:
                instruction = Rebalance(quotas(total, bounds) if total else blocks.no_changes)
            last, (candidate, total) = candidate, blocks.step(candidate, instruction)
            if last is not labels:
                blocks.release(last)

        assert total is not None
        before, internal_weight = internal_weight, blocks.internal_weight(candidate)
        if not (internal_weight > before and bounds.admit(total.sizes)):
            blocks.release(candidate)
            break
        blocks.release(labels)
        labels = candidate
        # The cohesion counts each link from both of its ends, hence the factor 2.
        if 2 * (internal_weight - before) < schedule.tolerance * total.cohesion:
            break
    return labels


def _temperatures(schedule: Schedule, number: int) -> np.ndarray:
    """The temperature of each sweep of the round `number`. Later rounds start cooler."""
    start = max(START_TEMPERATURE * _COOLING_PER_ROUND**number, _MIN_START_TEMPERATURE)
    sweeps = max(_MIN_SWEEPS * schedule.steps, _SWEEPS_PER_ROUND)
    return cooling_schedule(start, END_TEMPERATURE, sweeps, _QUENCH)
