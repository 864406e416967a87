"""A node's ties to its neighbours, from a sample of the fold that is linear in the edges."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bipclust_spark.clustering.kernels.jit import draw, inline, kernel
from bipclust_spark.clustering.kernels.level import Level
from bipclust_spark.graph.model import pair_weight

_tie = kernel(pair_weight)
_LEAST_TIE = np.float32(1e-35)  # A tie of 0 marks a node that was not met.


class Sample(NamedTuple):
    """A level by node and by item. A node meets at most `window` others through one item."""

    level: Level
    by_item: Level
    window: int
    seed: int


@inline
def meet(sample: Sample, node: int, ties: np.ndarray, met: np.ndarray) -> int:
    """List the neighbours of `node` in `met`, put their ties in `ties`, and return their number.

    `ties` has a zero for each node, which the caller puts back. `met` is one longer.
    """
    level, by_item, window, seed = sample
    count = 0
    for edge in range(level.start[node], level.start[node + 1]):
        first, stop = by_item.start[level.item[edge]], by_item.start[level.item[edge] + 1]
        if stop - first > window:
            width = max(window * window // (stop - first), 2)
            first += int(draw(seed, edge) * (stop - first - width + 1))
            stop = first + width
        dose, exposure = level.dose[edge], level.exposure[edge]
        for pin in range(np.uint64(first), np.uint64(stop)):
            other = np.uint64(by_item.item[pin])
            met[np.uint64(count)] = other
            count += ties[other] == 0
            added = _tie(dose, exposure, by_item.dose[pin], by_item.exposure[pin])
            ties[other] += max(added, _LEAST_TIE)
    return count
