"""What one block does in a step of a round, and what it reports."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bipclust_spark.kernels.anneal import market_of, sweep
from bipclust_spark.kernels.balance import Bounds, rebalance
from bipclust_spark.kernels.blocks import Block, Outside, in_context
from bipclust_spark.kernels.gains import hold
from bipclust_spark.kernels.jit import derive
from bipclust_spark.kernels.swaps import swap_pass


class Survey(NamedTuple):
    """Move nothing."""


class Anneal(NamedTuple):
    """Sweep at each temperature. Prices start at `prices`, and stiffen with the block's own moves."""

    temperatures: np.ndarray
    prices: np.ndarray
    stiffness: float
    seed: int


class Settle(NamedTuple):
    """Change the block's count in each cluster by just its row of `changes`, then swap."""

    changes: Mapping[int, sp.csr_array]


Order = Survey | Anneal | Settle


class Report(NamedTuple):
    """`kept`, `held` and `pulled` are from before the step; the rows of counts from after it."""

    kept: float
    held: float
    pulled: float
    units: sp.csr_array
    movable: sp.csr_array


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
    if isinstance(order, Anneal):
        market = market_of(state, order.stiffness, state.sizes - order.prices / order.stiffness)
        for turn, temperature in enumerate(order.temperatures):
            sweep(level, state, market, temperature, derive(order.seed, number), turn)
    elif isinstance(order, Settle):
        change = order.changes.get(number)
        sizes = state.sizes + (0 if change is None else change.toarray()[0])
        rebalance(level, state, Bounds(sizes, sizes))
        swap_pass(level, state, Bounds(sizes, sizes))

    movable = np.bincount(state.labels[: block.movable], minlength=clusters)
    counts = (sp.csr_array(row[np.newaxis]) for row in (state.sizes, movable))
    kept = sum(part.kept for part in sorted(outside, key=lambda part: part.first))
    return state.labels[: len(labels)].astype(np.int32), Report(kept, held, pulled, *counts)
