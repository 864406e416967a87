"""First clusters, grown one after another so that each is of one piece.

Annealing moves borders well, but it cannot join two pieces of a cluster that lie far apart.
"""

from __future__ import annotations

import heapq

import numpy as np

from bipclust_spark.clustering.kernels.coarsen.neighbours import Sample, meet
from bipclust_spark.clustering.kernels.jit import draw, kernel
from bipclust_spark.clustering.kernels.level import Level, transpose
from bipclust_spark.graph.model import pair_weight

_WINDOW = 16


def grow(level: Level, clusters: int, seed: int) -> np.ndarray:
    """Label the nodes with clusters of about equal size.

    A cluster takes the node with the largest share of its ties in it. The next one starts from
    the neighbour that is most enclosed, so that few scraps are left behind.
    """
    others = (
        np.bincount(level.item, own)[level.item] - own for own in (level.dose, level.exposure)
    )
    node = np.repeat(np.arange(level.nodes), np.diff(level.start))
    all_ties = np.bincount(node, pair_weight(level.dose, level.exposure, *others), level.nodes)
    return _grow(
        Sample(level, transpose(level), _WINDOW, seed), np.maximum(all_ties, 1e-30), clusters
    )


@kernel
def _grow(sample: Sample, all_ties: np.ndarray, clusters: int) -> np.ndarray:
    size, nodes = sample.level.size, len(sample.level.size)
    labels, units = np.full(nodes, -1), size.sum()
    ties, met = np.zeros(nodes, np.float32), np.empty(nodes + 1, np.int32)
    to_cluster, to_taken = np.zeros(nodes), np.zeros(nodes)
    spare = int(draw(sample.seed, -1) * nodes)
    border, taken, cluster = [(0.0, spare)], 0, 0
    for _ in range(nodes):
        while border and labels[border[0][1]] >= 0:
            heapq.heappop(border)
        while labels[spare] >= 0:
            spare = (spare + 1) % nodes
        node = border[0][1] if border else spare
        due = min((2 * taken + size[node]) * clusters // (2 * units), clusters - 1)
        if due > cluster:
            for _, other in border:
                to_cluster[other] = 0
                if labels[other] < 0 and to_taken[other] > to_taken[node]:
                    node = other
            border.clear()
        labels[node] = cluster = max(cluster, due)
        taken += size[node]
        for other in met[: meet(sample, node, ties, met)]:
            tied, ties[other] = ties[other] / all_ties[other], 0
            if labels[other] < 0:
                to_cluster[other] += tied
                to_taken[other] += tied
                heapq.heappush(border, (-to_cluster[other], np.int64(other)))  # type: ignore[misc]
    return labels
