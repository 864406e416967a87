"""Affinity clustering in one process: every node joins its closest neighbour, round after round."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from bipclust_spark.clustering.kernels.coarsen.neighbours import Sample, meet
from bipclust_spark.clustering.kernels.cores import Crew
from bipclust_spark.clustering.kernels.jit import derive, draw, kernel
from bipclust_spark.clustering.kernels.level import Level, merge, transpose
from bipclust_spark.graph.model import Values

_LINE_WINDOW = 16
_MOST_GROWTH = 8  # in one round, as a multiple of the mean size
_JITTER = 0.2  # breaks ties, and gives each seed a hierarchy of its own
_LEAST_SHRINK = 0.9


def affinity(ties: Values, sizes: Values, chance: Values) -> Values:
    """(C[i,j] + C[j,i]) / (size i · size j), raised a little by a `chance` from 0 to 1."""
    return ties / sizes * (1 + _JITTER * chance)


_affinity = kernel(affinity)


class Hierarchy(NamedTuple):
    """parents[k] maps the nodes of levels[k] to those of levels[k + 1]."""

    levels: list[Level]
    parents: list[np.ndarray]

    def lift(self, labels: np.ndarray) -> np.ndarray:
        """Label each top node as one of its members is."""
        for parent, level in zip(self.parents, self.levels[1:], strict=True):
            above = np.empty(level.nodes, np.int64)
            above[parent] = labels
            labels = above
        return labels


def hierarchy_of(
    level: Level,
    largest: int,
    fewest: int,
    window: int,
    seed: int,
    walls: np.ndarray | None = None,
    cores: int = 1,
) -> Hierarchy:
    """Merge nodes up to `largest` units, until `fewest` are left or merging stalls.

    `window` is that of the `Sample`. Nodes with different `walls` stay apart.
    """
    hierarchy = Hierarchy([level], [])
    walls = np.zeros(level.nodes, np.int64) if walls is None else walls
    while level.nodes > fewest:
        sample = Sample(level, transpose(level), window, derive(seed, len(hierarchy.parents)))
        closest, scores = _closest(sample, walls, largest, cores)
        parent = _join(level.size, closest, np.argsort(-scores, kind="stable"), largest)
        if parent.max() + 1 > _LEAST_SHRINK * level.nodes:
            break
        level = merge(level, parent)
        hierarchy.levels.append(level)
        hierarchy.parents.append(parent)
        walls = Hierarchy(hierarchy.levels[-2:], [parent]).lift(walls)
    return hierarchy


def line_of(level: Level, seed: int) -> np.ndarray:
    """The nodes, in an order that keeps together every group of their whole hierarchy."""
    hierarchy = hierarchy_of(level, int(level.size.sum()), 1, _LINE_WINDOW, seed)
    line = np.arange(hierarchy.levels[-1].nodes)
    for parent in reversed(hierarchy.parents):
        line = np.argsort(np.argsort(line)[parent], kind="stable")
    return line


def _closest(
    sample: Sample, walls: np.ndarray, largest: int, cores: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each node's neighbour of highest affinity, and that affinity."""
    with Crew(cores) as crew:
        parts = crew.share(partial(_closest_of, sample, walls, largest), range(len(walls)))
    closest, scores = map(np.concatenate, zip(*parts, strict=True))
    return closest, scores


@kernel
def _closest_of(
    sample: Sample, walls: np.ndarray, largest: int, first: int, stop: int
) -> tuple[np.ndarray, np.ndarray]:
    size, seed = sample.level.size, sample.seed
    closest, scores = np.arange(first, stop), np.zeros(stop - first, np.float32)
    ties, met = np.zeros(len(size), np.float32), np.empty(len(size) + 1, np.int32)
    for at, node in enumerate(range(first, stop)):
        for other in met[: meet(sample, node, ties, met)]:
            tied, sizes = ties[other], max(size[node], 1) * max(size[other], 1)
            ties[other] = 0
            may_win = _affinity(tied, sizes, 1.0) > scores[at]
            if may_win and other != node and walls[other] == walls[node]:
                score = _affinity(tied, sizes, draw(seed, (node + 1) * (other + 1) + node + other))
                if score > scores[at] and size[node] + size[other] <= largest:
                    closest[at], scores[at] = other, score
    return closest, scores


@kernel
def _join(size: np.ndarray, closest: np.ndarray, order: np.ndarray, largest: int) -> np.ndarray:
    """Number the components of the links to the closest, taken in `order` while they fit."""
    root, total = np.arange(len(size)), size.copy()
    most = min(largest, _MOST_GROWTH * size.sum() // len(size) + 1)
    for node in order:
        one, other = _find(root, node), _find(root, closest[node])
        alone = total[one] == size[node] and total[other] == size[closest[node]]
        if one != other and (alone or total[one] + total[other] <= most):
            root[max(one, other)] = min(one, other)
            total[min(one, other)] += total[max(one, other)]
    parent, count = np.empty(len(size), np.int64), 0
    for node in range(len(size)):
        top = _find(root, node)
        parent[node] = count if top == node else parent[top]
        count += top == node
    return parent


@kernel
def _find(root: np.ndarray, node: int) -> int:
    while root[node] != node:
        root[node] = root[root[node]]
        node = root[node]
    return node
