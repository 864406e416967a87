"""Annealed moves, with a price on size in place of a hard bound.

A node joins cluster c with probability ∝ exp((pull[c] - size · price[c]) / T). Hard bounds would
stall the search once clusters sit at them. Here a move into a full cluster raises its price, and
another node leaves: a swap, or a longer chain of moves, without a search for partners.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bipclust_spark.clustering.kernels.jit import draw, inline, tight, uniform
from bipclust_spark.clustering.kernels.level import Level
from bipclust_spark.clustering.kernels.refine.balance import Bounds
from bipclust_spark.clustering.kernels.refine.gains import NO_PULL, State, hold, move, pulls
from bipclust_spark.clustering.kernels.refine.lanes import LANES, add_and_max

WARM, COLD = 0.5, 0.2  # in melting points; clusters that start warm keep their shape
_NOISE_OFFSETS = 4096
# A node held by more than this many temperatures rests a sweep for each one beyond.
_FIRM, _LONGEST_REST = 2.0, 8.0
# A cluster this much off its size has a price of one melting temperature for a typical node.
_SLACK, _LEAST_SLACK = 0.05, 0.4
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


class Scale(NamedTuple):
    """What the search takes from the graph in place of settings.

    At the temperature `melting`, a node's hold on its cluster is worth the entropy of leaving.
    The `stiffness` of prices outweighs the growing pull of a growing cluster.
    """

    melting: float
    stiffness: float


def scale_of(held: float, pulled: float, nodes: int, units: int, clusters: int) -> Scale:
    """The scale of a level whose nodes have these sums from `hold`."""
    melting = max(held / nodes / math.log(clusters + 1), 1e-30)
    slack = max(_SLACK * units / clusters, _LEAST_SLACK * units / nodes)
    return Scale(melting, melting * nodes / units / slack + 2 * pulled / units**2)


def cooling(hot: float, cold: float, sweeps: int, tail: float = 1 / 8) -> np.ndarray:
    """Sweeps go from `hot` to `cold`, where clusters form. The share `tail` settles light nodes."""
    settling = max(int(sweeps * tail), 2)
    forming = np.geomspace(hot, cold, max(sweeps - settling, 1))
    return np.concatenate([forming, np.geomspace(cold / 1.5, cold / 30, settling)])


def anneal(level: Level, state: State, bounds: Bounds, heats: np.ndarray, seed: int) -> None:
    """Sweep once at each of `heats`, in melting points. Sizes end near `bounds`, not within."""
    clusters, units = len(state.sizes), int(state.sizes.sum())
    melting, stiffness = scale_of(*hold(level, state), level.nodes, units, clusters)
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
    for turn in range(len(temperatures)):
        recentre(state.sizes, bounds, debt, market.centre)
        sweep(level, state, market, temperatures[turn], seed, turn)


@tight
def recentre(sizes: np.ndarray, bounds: Bounds, debt: np.ndarray, centre: np.ndarray) -> None:
    """Let centres follow sizes within bounds. Beyond them debt builds up, and moves the centre.

    This is the method of multipliers: in the end the price alone holds a cluster at its bound.
    """
    for cluster in range(len(sizes)):
        goal = min(max(sizes[cluster] + debt[cluster], bounds.low[cluster]), bounds.high[cluster])
        debt[cluster] += _PRICE_STEP * (sizes[cluster] - goal)
        centre[cluster] = goal - debt[cluster]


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
