"""Rounds of swaps over blocks, wherever those are.

In a step all blocks move at once, each against the others as they were, and a price on each
cluster keeps the sizes near their bounds. The last step of a round restores the bounds exactly.
The round then stands only if H fell.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import scipy.sparse as sp

from bipclust_spark.kernels.anneal import cooling, recentre, scale_of
from bipclust_spark.kernels.balance import Bounds, deal, nearest_sizes
from bipclust_spark.kernels.jit import derive
from bipclust_spark.kernels.steps import Anneal, Order, Report, Settle, Survey

Labels = TypeVar("Labels")
P = dict(hot=0.6, cold=0.2, sweeps=8, soft=1.0, gain=0.1, again=0.7)


class Blocks(Protocol[Labels]):
    """The graph in blocks, under labels that are never changed in place."""

    def step(self, labels: Labels, order: Order) -> tuple[Labels, dict[int, Report]]:
        """The labels after every block has followed `order`, and each block's report."""

    def release(self, labels: Labels) -> None:
        """These labels are needed no more."""


class Plan(NamedTuple):
    """At most `rounds`, each with `steps` of annealing; without any, it is a pass of swaps.

    A round pays if it adds more than the share `worth` to the hold of the units.
    """

    rounds: int
    steps: int
    worth: float = 0.0


class _Total(NamedTuple):
    kept: float
    held: float
    pulled: float
    sizes: np.ndarray


def improve(blocks: Blocks[Labels], labels: Labels, bounds: Bounds, plan: Plan, seed: int) -> Labels:
    """Run rounds from balanced `labels` until one no longer pays."""
    reports = blocks.step(labels, Survey())[1]
    for number in range(plan.rounds):
        before = _total(reports)
        heats = _heats(plan.steps, number)
        tried = _round(blocks, labels, reports, bounds, heats, derive(seed, number))
        surveyed = blocks.step(tried, Survey())[1]
        after = _total(surveyed)
        if not (after.kept > before.kept and bounds.admit(after.sizes)):
            blocks.release(tried)
            break
        blocks.release(labels)
        labels, reports = tried, surveyed
        # The hold counts each tie from both of its ends.
        if 2 * (after.kept - before.kept) < plan.worth * after.held:
            break
    return labels


def _heats(steps: int, number: int) -> Sequence[np.ndarray]:
    """The temperatures of each step, in melting points. Later rounds start cooler."""
    if not steps:
        return []
    hot = max(P["hot"] * P["again"] ** number, P["cold"])
    return np.array_split(cooling(hot, P["cold"], steps * P["sweeps"]), steps)


def _round(
    blocks: Blocks[Labels],
    start: Labels,
    reports: dict[int, Report],
    bounds: Bounds,
    heats: Sequence[np.ndarray],
    seed: int,
) -> Labels:
    clusters, labels = len(bounds.low), start
    debt, centre = np.zeros(clusters), np.zeros(clusters)
    for turn in range(len(heats) + 1):
        order: Order
        if turn < len(heats):
            total = _total(reports)
            units = int(total.sizes.sum())
            held = max(total.held, held) if turn else total.held
            melting, stiffness = scale_of(held, total.pulled, units, units, clusters)
            recentre(total.sizes, bounds, debt, centre)
            prices = P["gain"] * stiffness * (total.sizes - centre)
            order = Anneal(melting * heats[turn], prices, stiffness * P["soft"], derive(seed, turn))
            if P.get("v"): print(turn, round(total.kept), round(total.held), total.sizes.min(), total.sizes.max())
        else:
            order = Settle(_changes(reports, bounds))
        moved, reports = blocks.step(labels, order)
        if labels is not start:
            blocks.release(labels)
        labels = moved
    return labels


def _total(reports: dict[int, Report]) -> _Total:
    """Added in the order of the blocks, so that the bits are always the same."""
    ordered = [reports[number] for number in sorted(reports)]
    kept, held, pulled = np.sum([report[:3] for report in ordered], axis=0)
    sizes = sp.vstack([report.units for report in ordered]).sum(axis=0)
    return _Total(kept, held, pulled, np.asarray(sizes).ravel())


def _changes(reports: dict[int, Report], bounds: Bounds) -> dict[int, sp.csr_array]:
    """Share out among the blocks the fewest moves that restore the bounds.

    A surplus is given up by the blocks that hold the cluster, and each of them then fills as many
    places in the clusters that lack units.
    """
    numbers, sizes = sorted(reports), _total(reports).sizes
    surplus = sizes - nearest_sizes(sizes, bounds)
    given = sp.csc_array(sp.vstack([reports[number].movable for number in numbers]))
    for cluster, span in enumerate(map(slice, given.indptr, given.indptr[1:])):
        holders = given.data[span]
        given.data[span] = deal(min(max(surplus[cluster], 0), holders.sum()), holders)

    changes, lack, by_block = {}, np.maximum(-surplus, 0), given.tocsr()
    for row, number in enumerate(numbers):
        gives = by_block[[row], :]
        takes = deal(gives.sum(), lack)
        lack -= takes
        changes[number] = sp.csr_array(takes[np.newaxis]) - gives
    return changes
