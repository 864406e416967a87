"""What one block does in a step of a round, and what it reports."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bipclust_spark.clustering.kernels.blockwise.blocks import Block, Outside, in_context
from bipclust_spark.clustering.kernels.coarsen.merging import hierarchy_of
from bipclust_spark.clustering.kernels.jit import derive
from bipclust_spark.clustering.kernels.level import Level
from bipclust_spark.clustering.kernels.refine.anneal import market_of, sweep
from bipclust_spark.clustering.kernels.refine.balance import Bounds, rebalance
from bipclust_spark.clustering.kernels.refine.gains import State, hold, state_of
from bipclust_spark.clustering.kernels.refine.greedy import swap_pass

_WINDOW = 32
_UNITS_A_GROUP = 10  # at the top of a block's own hierarchy


class Survey(NamedTuple):
    """Move nothing."""


class Anneal(NamedTuple):
    """Sweep at each temperature: first groups of up to `largest` close units, then single ones.

    Prices start at `prices`, and follow the block's own moves with this `stiffness`.
    """

    temperatures: np.ndarray
    prices: np.ndarray
    stiffness: float
    largest: int
    seed: int


class Settle(NamedTuple):
    """Change the block's count in each cluster by just its row of `changes`, then swap."""

    changes: Mapping[int, sp.csr_array]


Order = Survey | Anneal | Settle


class Report(NamedTuple):
    """`held` and `pulled` are from before the step. The rows by cluster are from after it.

    `give` is the number of units that a cluster would lose here if its price rose by 1.
    """

    held: float
    pulled: float
    units: sp.csr_array
    movable: sp.csr_array
    give: sp.csr_array


def step(
    number: int,
    block: Block,
    labels: np.ndarray,
    outside: Sequence[Outside],
    order: Order,
    clusters: int,
) -> tuple[np.ndarray, Report]:
    """Carry out `order` in the block `number`, and return its new labels."""
    level, state = in_context(block, labels, outside, clusters)
    held, pulled = hold(level, state)
    give = np.zeros(clusters)
    if isinstance(order, Anneal):
        order = order._replace(seed=derive(order.seed, number))
        centre = state.sizes - order.prices / order.stiffness
        if order.largest > 1 and held:
            state = _move_groups(level, state, order, centre, held)
        give = _anneal(level, state, order, centre)
    elif isinstance(order, Settle):
        change = order.changes.get(number)
        sizes = state.sizes + (0 if change is None else change.toarray()[0])
        rebalance(level, state, Bounds(sizes, sizes))
        swap_pass(level, state, Bounds(sizes, sizes))

    movable = np.bincount(state.labels[: block.movable], minlength=clusters)
    rows = (sp.csr_array(row[np.newaxis]) for row in (state.sizes, movable, give))
    return state.labels[: len(labels)].astype(np.int32), Report(held, pulled, *rows)


def _anneal(level: Level, state: State, order: Anneal, centre: np.ndarray) -> np.ndarray:
    """Sweep, and return `give`. The units that respond to a price are those seen moving."""
    market, before = market_of(state, order.stiffness, centre), state.labels.copy()
    for turn, temperature in enumerate(order.temperatures):
        sweep(level, state, market, temperature, derive(order.seed, level.nodes), turn)
    moved = before != state.labels
    ends = np.concatenate([before[moved], state.labels[moved]])
    free = np.bincount(ends, minlength=len(state.sizes)) / (2 * order.temperatures.mean())
    return free / (1 + order.stiffness * free)


def _move_groups(
    level: Level, state: State, order: Anneal, centre: np.ndarray, held: float
) -> State:
    """Anneal the upper levels of a hierarchy within the clusters, each as warm as its hold."""
    clusters, fixed = len(state.sizes), level.nodes - state.movable
    # A wall around each fixed node keeps it single, and so among the last.
    walls = np.concatenate([state.labels[: state.movable], clusters + np.arange(fixed)])
    fewest = fixed + state.movable // _UNITS_A_GROUP
    hierarchy = hierarchy_of(level, order.largest, fewest, _WINDOW, order.seed, walls)
    labels = hierarchy.lift(state.labels)
    for above, parent in zip(hierarchy.levels[:0:-1], hierarchy.parents[::-1], strict=True):
        groups = state_of(above, labels, clusters, above.nodes - fixed)
        if warmer := hold(above, groups)[0] / groups.movable / (held / state.movable):
            _anneal(above, groups, order._replace(temperatures=warmer * order.temperatures), centre)
        labels = groups.labels[parent]
    return state_of(level, labels, clusters, state.movable)
