"""The multilevel search for balanced clusters of least H."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bipclust_spark.kernels.affinity import Hierarchy, hierarchy_of
from bipclust_spark.kernels.anneal import anneal, cooling
from bipclust_spark.kernels.balance import Bounds, bounds_of, rebalance
from bipclust_spark.kernels.gains import state_of
from bipclust_spark.kernels.jit import derive, side_by_side
from bipclust_spark.kernels.level import Level, kept, level_of, select
from bipclust_spark.kernels.swaps import swap_pass

P = dict(top=1.0, mid=0.5, fine=0.5, cold=0.15, div=4, few=8, rtop=0.5, rmid=0.5, rfine=0.4, cs=1.0)
EFFORTS = {"fast": (2, 0, 40), "default": (2, 2, 100), "best": (4, 4, 200)}


def search(dose, exposure, clusters, *, effort, seed, max_ratio, sizes=None):
    level = level_of(dose, exposure, sizes)
    bounds = bounds_of(int(level.size.sum()), clusters, max_ratio)
    level = select(level, np.arange(level.nodes))
    population, generations, sweeps = EFFORTS[effort]
    pool = side_by_side(lambda i: cycle(level, bounds, sweeps, derive(seed, i)), range(population))
    for g in range(generations):
        pool.sort(key=lambda x: -x[0])

        def child(i):
            a, b = pool[i], pool[(i + 1 + g % (population - 1)) % population]
            new = cycle(level, bounds, sweeps, derive(seed, g, i), a[1], b[1])
            return max(a, new, key=lambda x: x[0])

        pool = side_by_side(child, range(population))
    return max(pool, key=lambda x: x[0])[1]


def cycle(level, bounds, sweeps, seed, start=None, mate=None):
    clusters = len(bounds.low)
    walls = None if start is None else start * clusters + mate
    h = hierarchy_of(
        level, max(int(bounds.high[0] / P["div"]), 1), P["few"] * clusters, seed, walls
    )
    top = h.levels[-1]
    if start is None:
        order = hierarchy_of(top, 1 << 60, 1, seed).line()
        labels = np.empty(top.nodes, np.int64)
        size = top.size[order]
        labels[order] = np.minimum(
            (np.cumsum(size) - size / 2) * clusters // size.sum(), clusters - 1
        )
    else:
        labels = h.lift(start)
    r = "" if start is None else "r"
    for depth in reversed(range(len(h.levels))):
        lv = h.levels[depth]
        state = state_of(lv, labels, clusters)
        hot = P[r + ("top" if lv is top else "mid" if depth else "fine")]
        if lv is top and start is None:
            anneal(lv, state, bounds, np.full(3, 0.1), derive(seed, "warm"))
        anneal(
            lv,
            state,
            bounds,
            cooling(hot, P["cold"], int(sweeps * (P["cs"] if depth else 1))),
            derive(seed, "a", depth),
        )
        labels = state.labels[h.parents[depth - 1]] if depth else state.labels
    rebalance(level, state, bounds)
    for _ in range(2):
        swap_pass(level, state, bounds)
    return kept(level, state.labels), state.labels
