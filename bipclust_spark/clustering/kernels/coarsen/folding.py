"""Fold the small items of a coarse level into links between its nodes (Equation 3).

Where demand is local, a coarse node shares hundreds of items with each of its few neighbours, and
one link can stand for them all. The links are a level again: each node gets an item of its own, to
which it has b = 1, and to which each later neighbour has the weight of their link as its a.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from bipclust_spark.clustering.kernels.coarsen.neighbours import add_link, fetch_ahead
from bipclust_spark.clustering.kernels.jit import kernel
from bipclust_spark.clustering.kernels.level import Level, transpose
from bipclust_spark.clustering.kernels.threads import SERIAL, ThreadPool

_MOST_NODES = 32  # An item with more nodes stays an item, since its pairs are too many to list.
_SAMPLE, _WORTHWHILE = 16, 0.5  # The second is the fraction of the edges that may be left.


def folded(level: Level, pool: ThreadPool = SERIAL) -> Level | None:
    """A level of the same nodes, in which every clustering has the same H.

    It is None if a sample of its nodes shows that it would keep too many edges to be worth making.
    """
    by_item = transpose(level, pool)
    stays = np.diff(by_item.start) > _MOST_NODES
    renamed = np.where(stays, level.nodes + np.cumsum(stays) - 1, -1).astype(np.int32)
    rows = partial(_fold_rows, level, by_item, renamed)
    sample = (2 * np.arange(_SAMPLE) + 1) * level.nodes // (2 * _SAMPLE)
    if rows(sample)[0].sum() > _WORTHWHILE * np.diff(level.start)[sample].sum():
        return None
    parts = pool.over(level.start, lambda first, stop: rows(np.arange(first, stop)))
    degree, item, a, b = map(np.concatenate, zip(*parts, strict=True))
    start = np.append(0, np.cumsum(degree))
    return Level(start, item, a, b, level.size, level.nodes + int(stays.sum()))


@kernel
def _fold_rows(
    level: Level, by_item: Level, renamed: np.ndarray, nodes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The degrees of these `nodes` in the folded level, and their edges."""
    room = 0
    for node in nodes:
        edges = level.start[node + 1] - level.start[node]
        room += 1 + min(_MOST_NODES * edges, node + edges)
    item, a = np.empty(room, np.int32), np.empty(room, np.float32)
    b, degree = np.empty(room, np.float32), np.empty(len(nodes), np.int64)
    weights, neighbours = np.zeros(len(level.size), np.float32), np.empty(len(level.size), np.int32)
    filled = 0
    for turn, node in enumerate(nodes):
        row, count = filled, 0
        for edge in range(level.start[node], level.start[node + 1]):
            own_a, own_b = level.dose_weight[edge], level.exposure_weight[edge]
            if renamed[level.item[edge]] >= 0:
                item[filled], a[filled], b[filled] = renamed[level.item[edge]], own_a, own_b
                filled += 1
                continue
            fetch_ahead(level, by_item, edge)
            at = np.uint64(by_item.start[level.item[edge]])
            while by_item.item[at] < node:  # An item lists its nodes in order.
                count = add_link(by_item, at, own_a, own_b, weights, neighbours, count)
                at += np.uint64(1)
        for place in range(count):
            other = neighbours[place]
            item[filled], a[filled], b[filled], weights[other] = other, weights[other], 0, 0
            filled += 1
        item[filled], a[filled], b[filled] = node, 0, 1
        filled += 1
        degree[turn] = filled - row
    return degree, item[:filled], a[:filled], b[:filled]
