"""Annealed moves, with a price on size in place of a hard bound.

A node joins cluster c with probability ∝ exp((pull[c] - size · price[c]) / T). Hard bounds would
stall the search once clusters sit at them. Here a move into a full cluster raises its price, and
another node leaves: a swap, or a longer chain of moves, without a search for partners.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bipclust_spark.kernels.balance import Bounds
from bipclust_spark.kernels.gains import NO_PULL, State, hold, move, pulls
from bipclust_spark.kernels.jit import draw, inline, tight, uniform
from bipclust_spark.kernels.lanes import LANES, add_and_max
from bipclust_spark.kernels.level import Level

_NOISE_OFFSETS = 4096
# A node held by more than this many temperatures rests a sweep for each one beyond.
_FIRM, _LONGEST_REST = 2.0, 8.0
# A cluster this much off its size has a price of one melting temperature for a typical node.
_SLACK = 0.05
_PRICE_STEP = 0.5


class Market(NamedTuple):
    """price[c] = stiffness · (size[c] - centre[c]). The other arrays are room to work in."""

    stiffness: float
    centre: np.ndarray
    price: np.ndarray
    quoted: np.ndarray
    noise: np.ndarray
    rest: np.ndarray


def market_of(state: State, stiffness: float, centre: np.ndarray) -> Market:
    width = len(state.options.pull)
    # The largest of scores plus Gumbel noise is a draw from their softmax.
    noise = -np.log(-np.log(uniform(0, _NOISE_OFFSETS + width)))
    price, quoted = np.zeros(width, np.float32), np.zeros(width, np.float32)
    rest = np.zeros(state.movable, np.uint8)
    return Market(stiffness, centre.astype(float), price, quoted, noise.astype(np.float32), rest)


def melting_point(held: float, nodes: int, clusters: int) -> float:
    """The temperature at which a node's hold on its cluster is worth the entropy of leaving."""
    return max(held / max(nodes, 1) / math.log(clusters + 1), 1e-30)


def stiffness_of(melting: float, node_size: float, cluster_size: float) -> float:
    return melting / node_size / max(_SLACK * cluster_size, node_size)


def cooling(hot: float, cold: float, sweeps: int) -> np.ndarray:
    """Most sweeps go from `hot` to `cold`, where clusters form. The rest settle light nodes."""
    settling = max(sweeps // 8, 2)
    forming = np.geomspace(hot, cold, max(sweeps - settling, 1))
    return np.concatenate([forming, np.geomspace(cold / 1.5, cold / 30, settling)])


def anneal(level: Level, state: State, bounds: Bounds, heats: np.ndarray, seed: int) -> None:
    """Sweep once at each of `heats`, in melting points. Sizes end near `bounds`, not within."""
    clusters, sizes = len(state.sizes), level.size.astype(float)
    melting = melting_point(hold(level, state), state.movable, clusters)
    node_size = sizes.sum() / np.count_nonzero(sizes)
    stiffness = stiffness_of(melting, node_size, sizes.sum() / clusters)
    market = market_of(state, stiffness, state.sizes)
    _anneal(level, state, market, bounds, np.zeros(clusters), heats * melting, seed)


@tight
def _anneal(
    level: Level,
    state: State,
    market: Market,
    bounds: Bounds,
    debt: np.ndarray,
    temperatures: np.ndarray,
    seed: int,
) -> None:
    """Between sweeps the centres follow the sizes, within bounds: the method of multipliers."""
    for turn in range(len(temperatures)):
        for cluster in range(len(debt)):
            size = state.sizes[cluster]
            goal = min(max(size + debt[cluster], bounds.low[cluster]), bounds.high[cluster])
            debt[cluster] += _PRICE_STEP * (size - goal)
            market.centre[cluster] = goal - debt[cluster]
        sweep(level, state, market, temperatures[turn], seed, turn)


@inline
def _reprice(state: State, market: Market, cluster: int) -> None:
    market.price[cluster] = market.stiffness * (state.sizes[cluster] - market.centre[cluster])


@tight
def sweep(
    level: Level, state: State, market: Market, temperature: float, seed: int, turn: int
) -> None:
    """Let each movable node draw its cluster once."""
    options, clusters = state.options, len(state.sizes)
    prices = market.price if state.width else market.quoted
    for cluster in range(clusters):
        _reprice(state, market, cluster)
    for node in range(state.movable):
        if market.rest[node]:
            market.rest[node] -= 1
            continue
        chance = draw(seed, turn * state.movable + node) * _NOISE_OFFSETS
        offset, own, size = int(chance), state.labels[node], level.size[node]
        count = pulls(level, state, node, int((chance - offset) * clusters))
        if not state.width:
            for slot in range(count):
                prices[slot] = market.price[options.cluster[slot]]
        for slot in range(count, (count + LANES - 1) & -LANES):
            options.pull[slot] = NO_PULL

        home = options.slot[own]
        rent = size * (market.price[own] - market.stiffness * size)
        stay = options.pull[home] - rent + temperature * market.noise[offset + home]
        best = options.pull[home] = NO_PULL
        for at in range(0, count, LANES):
            score = add_and_max(
                options.pull, at, prices, -size, market.noise, offset + at, temperature
            )
            best = max(best, score)

        if best <= stay:
            market.rest[node] = min(max((stay - best) / temperature - _FIRM, 0.0), _LONGEST_REST)
            continue
        for slot in range(count):
            if options.pull[slot] == best:
                move(level, state, node, options.cluster[slot])
                _reprice(state, market, own)
                _reprice(state, market, options.cluster[slot])
                break
