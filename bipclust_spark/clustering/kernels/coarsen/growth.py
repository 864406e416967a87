"""Initial clusters by greedy graph growing, one after another, so that each is connected.

Annealing moves the boundaries of clusters well, but it cannot join two distant pieces of one.
"""

from __future__ import annotations

import heapq
from functools import partial

import numpy as np

from bipclust_spark.clustering.kernels.coarsen.neighbours import NeighbourSampler, sample_neighbours
from bipclust_spark.clustering.kernels.jit import draw, kernel
from bipclust_spark.clustering.kernels.level import Level, transpose
from bipclust_spark.clustering.kernels.threads import SERIAL, ThreadPool

_WINDOW = 16


def grow(level: Level, clusters: int, seed: int, pool: ThreadPool = SERIAL) -> np.ndarray:
    """Label the nodes with clusters of about equal size.

    A growing cluster takes the frontier node that has the largest fraction of its link weight in
    it. The next cluster starts from the frontier node that is most strongly linked to the nodes
    already assigned, so that few isolated fragments are left over.
    """
    sampler = NeighbourSampler(level, transpose(level, pool), _WINDOW, seed)
    degrees = np.concatenate(pool.over(level.start, partial(_weighted_degrees, sampler)))
    return _grow(sampler, degrees, clusters)


@kernel
def _weighted_degrees(sampler: NeighbourSampler, first: int, stop: int) -> np.ndarray:
    """The weight of the sampled links of each of these nodes."""
    nodes, degrees = len(sampler.level.size), np.full(stop - first, 1e-30)
    weights, neighbours = np.zeros(nodes, np.float32), np.empty(nodes + 1, np.int32)
    for node in range(first, stop):
        for other in neighbours[: sample_neighbours(sampler, node, weights, neighbours)]:
            degrees[node - first] += weights[other] * (other != node)
            weights[other] = 0
    return degrees


@kernel
def _grow(sampler: NeighbourSampler, weighted_degree: np.ndarray, clusters: int) -> np.ndarray:
    size, nodes = sampler.level.size, len(sampler.level.size)
    labels, units = np.full(nodes, -1), size.sum()
    weights, neighbours = np.zeros(nodes, np.float32), np.empty(nodes + 1, np.int32)
    to_cluster, to_assigned = np.zeros(nodes), np.zeros(nodes)
    unassigned = int(draw(sampler.seed, -1) * nodes)
    frontier, assigned, cluster = [(0.0, unassigned)], 0, 0
    for _ in range(nodes):
        while frontier and labels[frontier[0][1]] >= 0:
            heapq.heappop(frontier)
        while labels[unassigned] >= 0:
            unassigned = (unassigned + 1) % nodes
        node = frontier[0][1] if frontier else unassigned
        next_cluster = min((2 * assigned + size[node]) * clusters // (2 * units), clusters - 1)
        if next_cluster > cluster:
            for _, other in frontier:
                to_cluster[other] = 0
                if labels[other] < 0 and to_assigned[other] > to_assigned[node]:
                    node = other
            frontier.clear()
        labels[node] = cluster = max(cluster, next_cluster)
        assigned += size[node]
        for other in neighbours[: sample_neighbours(sampler, node, weights, neighbours)]:
            fraction, weights[other] = weights[other] / weighted_degree[other], 0
            if labels[other] < 0:
                to_cluster[other] += fraction
                to_assigned[other] += fraction
                heapq.heappush(frontier, (-to_cluster[other], np.int64(other)))  # type: ignore[misc]
    return labels
