"""Rounds of swaps over blocks, wherever those are.

In a step all blocks move at once, each against the others as they were, and a price on each
cluster keeps the sizes near their bounds. The last step of a round restores the bounds exactly.
The round then stands only if H fell.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from bipclust_spark.clustering.kernels.blockwise.quotas import Auctioneer, Total, quotas, total_of
from bipclust_spark.clustering.kernels.blockwise.steps import Anneal, Order, Report, Settle, Survey
from bipclust_spark.clustering.kernels.jit import derive
from bipclust_spark.clustering.kernels.refine.anneal import COLD, WARM, cooling
from bipclust_spark.clustering.kernels.refine.balance import Bounds

Labels = TypeVar("Labels")
_COOLER_A_ROUND, _COOLEST_START = 0.85, 0.3
_LEAST_SWEEPS, _SWEEPS_A_ROUND = 4, 32
# Sizes shift as units freeze, and prices need a few steps to follow. What they leave undone falls
# to the quotas, which are blind to gains.
_COLD_TAIL = 0.3  # of a round
_STEPS_WITH_GROUPS = 0.8  # of a round
_LARGEST_GROUP = 1 / 6  # of a cluster


class Blocks(Protocol[Labels]):
    """The graph in blocks, under labels that are never changed in place."""

    def step(self, labels: Labels, order: Order) -> tuple[Labels, dict[int, Report]]:
        """The labels after every block has followed `order`, and each block's report."""

    def kept(self, labels: Labels) -> float:
        """The part of the fold that is inside clusters."""

    def regroup(self, labels: Labels) -> Labels:
        """Deal the units into new blocks, cluster by cluster. All earlier labels are released."""

    def release(self, labels: Labels) -> None:
        """These labels are needed no more."""


class Schedule(NamedTuple):
    """At most `rounds`, each with `steps` of annealing; without any, it is a pass of swaps.

    A round pays if H falls by more than the share `worth` of what the clusters hold. With
    `groups`, close units move together as well as alone.
    """

    rounds: int
    steps: int
    worth: float = 0.0
    groups: bool = False


def improve(
    blocks: Blocks[Labels], labels: Labels, bounds: Bounds, schedule: Schedule, seed: int
) -> Labels:
    """Run rounds from balanced `labels` until one no longer pays."""
    auctioneer, reports = Auctioneer(bounds), blocks.step(labels, Survey())[1]
    kept = blocks.kept(labels)
    for number in range(schedule.rounds):
        if number and schedule.steps:
            labels = blocks.regroup(labels)
        tried = labels
        for turn in range(schedule.steps + 1):
            order: Order
            if turn < schedule.steps:
                order = _annealing(auctioneer, total_of(reports), schedule, number, turn, seed)
            else:
                order = Settle(quotas(reports, bounds))
            last, (tried, reports) = tried, blocks.step(tried, order)
            if last is not labels:
                blocks.release(last)

        before, kept, total = kept, blocks.kept(tried), total_of(reports)
        if not (kept > before and bounds.admit(total.sizes)):
            blocks.release(tried)
            break
        blocks.release(labels)
        labels = tried
        if 2 * (kept - before) < schedule.worth * total.held:  # A tie has two ends.
            break
    return labels


def _annealing(
    auctioneer: Auctioneer, total: Total, schedule: Schedule, number: int, turn: int, seed: int
) -> Anneal:
    """The order for one step of the round `number`. Later rounds start cooler."""
    hot = max(WARM * _COOLER_A_ROUND**number, _COOLEST_START)
    heats = cooling(hot, COLD, max(_LEAST_SWEEPS * schedule.steps, _SWEEPS_A_ROUND), _COLD_TAIL)
    melting, prices, stiffness = auctioneer.quote(total)
    in_groups = schedule.groups and turn < _STEPS_WITH_GROUPS * schedule.steps
    return Anneal(
        melting * np.array_split(heats, schedule.steps)[turn],
        prices,
        stiffness,
        int(total.sizes.mean() * _LARGEST_GROUP) if in_groups else 1,
        derive(seed, number, turn),
    )
