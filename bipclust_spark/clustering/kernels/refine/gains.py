"""Exact gains of moves, from each item's sums of dose and exposure weights by cluster.

Let A[s,c] and B[s,c] be the sums of a and b over cluster c. The *connectivity* of node i to c is
the total weight of its links into c in the folded graph (Equation 3):

    connectivity[c] = Σ_s b[i,s] A[s,c] + a[i,s] B[s,c]

For the node's own cluster, its link to itself, 2 Σ_s a[i,s] b[i,s], is subtracted. The *gain* of
moving it from o to c, which is the fall in H (Lemma 3.2), is connectivity[c] - connectivity[o]. No
pair of units is ever formed.
"""

from __future__ import annotations

import numpy as np

from bipclust_spark.clustering.kernels.jit import draw, inline, nonallocating
from bipclust_spark.clustering.kernels.level import Level
from bipclust_spark.clustering.kernels.refine.sums import Candidates, State
from bipclust_spark.clustering.kernels.simd import LANES, add_products, prefetch

COHESION_SAMPLE = 2048
EXCLUDED = np.float32(-np.inf)
# Large graphs wait for memory, so the sums of an item are fetched this many edges before their use.
_AHEAD = np.uint64(8)


@inline
def _add_candidate(candidates: Candidates, cluster: int, count: int) -> int:
    """Add `cluster` to the first `count` candidates if it is new, and return their number."""
    slot = candidates.slot[np.uint64(cluster)]
    if slot < count and candidates.cluster[np.uint64(slot)] == cluster:
        return count
    candidates.slot[cluster] = count
    candidates.cluster[count] = cluster
    candidates.connectivity[count] = 0
    return count + 1


@inline
def fill_candidates(level: Level, state: State, node: int, extra: int) -> int:
    """Fill `state.candidates` for `node`, and return their number.

    They include its own cluster, every cluster that it is connected to, and the cluster `extra`.
    """
    candidates, own = state.candidates, state.labels[node]
    edges = range(np.uint64(level.start[node]), np.uint64(level.start[node + 1]))
    if state.width:
        count, last = len(state.sizes), np.uint64(len(level.item) - 1)
        for at in range(np.uint64(state.width)):
            candidates.connectivity[at] = 0
        for edge in edges:
            row = 2 * state.width * level.item[edge]
            ahead = 2 * state.width * level.item[min(edge + _AHEAD, last)]
            a, b = level.dose_weight[edge], level.exposure_weight[edge]
            for at in range(0, state.width, LANES):
                prefetch(state.table, ahead + 2 * at)
                add_products(candidates.connectivity, at, state.table, row + 2 * at, b, a)
    else:
        count = _add_candidate(candidates, extra, _add_candidate(candidates, own, 0))
        for edge in edges:
            item, a, b = level.item[edge], level.dose_weight[edge], level.exposure_weight[edge]
            first, stop = state.sparse.start[item], state.sparse.stop[item]
            for at in range(np.uint64(first), np.uint64(stop)):
                cell = state.sparse.cells[at]
                count = _add_candidate(candidates, cell.cluster, count)
                slot = np.uint64(candidates.slot[np.uint64(cell.cluster)])
                candidates.connectivity[slot] += b * cell.a + a * cell.b
    candidates.connectivity[candidates.slot[own]] -= state.self_connectivity[node]
    return count


@inline
def connectivity_to(state: State, cluster: int) -> float:
    """The connectivity to one of the clusters that `fill_candidates` has just listed."""
    return state.candidates.connectivity[state.candidates.slot[cluster]]


@inline
def best_move(
    level: Level, state: State, node: int, limit: np.ndarray, extra: int
) -> tuple[int, float]:
    """The best other cluster that stays within `limit` if `node` joins it, and the gain.

    The cluster is -1 if there is none. `extra` is considered even if `node` is not connected to it.
    """
    count, own = fill_candidates(level, state, node, extra), state.labels[node]
    candidates, target, best = state.candidates, -1, EXCLUDED
    for slot in range(np.uint64(count)):
        if candidates.connectivity[slot] > best:
            cluster = candidates.cluster[slot]
            if cluster != own and state.sizes[cluster] + level.size[node] <= limit[cluster]:
                target, best = cluster, candidates.connectivity[slot]
    return target, float(best - connectivity_to(state, own))


@nonallocating
def gain(level: Level, state: State, node: int, target: int) -> float:
    """By how much H falls if `node` moves to `target`."""
    fill_candidates(level, state, node, target)
    return connectivity_to(state, target) - connectivity_to(state, state.labels[node])


@nonallocating
def cohesion_sums(level: Level, state: State, sample: int) -> tuple[float, float]:
    """The cohesion and the total connectivity, each summed over the movable nodes.

    A node's *cohesion* is the absolute difference between its connectivity to its own cluster and
    its mean connectivity to all clusters. The sums only set the scale of temperatures and
    penalties, so on a large level they are estimated from a `sample` of the nodes.
    """
    cohesion, total, stride = 0.0, 0.0, max(state.movable // sample, 1)
    for first in range(0, state.movable, stride):
        run = min(stride, state.movable - first)
        node = first + int(draw(0, first) * run)
        own, to_all = state.labels[node], 0.0
        for slot in range(fill_candidates(level, state, node, own)):
            to_all += state.candidates.connectivity[slot]
        cohesion += run * abs(connectivity_to(state, own) - to_all / len(state.sizes))
        total += run * to_all
    return cohesion, total
