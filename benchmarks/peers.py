"""The alternative to this project: fold the graph in SciPy, then call a graph partitioner.

Each peer is prepared first, untimed, and returns the call that is timed.
"""

import os
import tempfile
from functools import cache, partial
from pathlib import Path

import kaminpar
import mtkahypar
import numpy as np
import pymetis
import scipy.sparse as sp

from bipclust_spark.clustering.kernels.level import level_of
from bipclust_spark.clustering.kernels.refine.balance import bounds_of, rebalance
from bipclust_spark.clustering.kernels.refine.gains import state_of
from bipclust_spark.graph.model import shares, unit_leaks

CORES = os.cpu_count()
MAX_RATIO = 1.1


def fold(weights, hub_cap=None):
    """The link weights C + Cᵀ between distinct units, as whole numbers whose sum fits 32 bits."""
    if hub_cap:
        ordinary = np.bincount(weights.indices) <= hub_cap
        a, b = (each[:, np.flatnonzero(ordinary)] for each in shares(weights))
    else:
        a, b = shares(weights)
    one_way = b @ a.T
    links = sp.csr_array(one_way + one_way.T)
    links.setdiag(0)
    links.data = np.round(links.data / links.data.sum() * 1e9).astype(np.int64)
    links.eliminate_zeros()
    return links


def balanced(weights, labels, clusters):
    """The labels after the cheapest moves into our bounds: peers limit only the largest cluster."""
    level = level_of(*shares(weights))
    state = state_of(level, np.asarray(labels), clusters)
    rebalance(level, state, bounds_of(level.nodes, clusters, MAX_RATIO))
    return state.labels


def balanced_leak(weights, labels, clusters):
    return unit_leaks(*shares(weights), balanced(weights, labels, clusters)).mean()


class Folded:
    """A fold, with the exchange file that two of the peers read it from."""

    def __init__(self, links, clusters):
        self.links, self.clusters = links, clusters
        units = links.shape[0]
        self.slack = (
            bounds_of(units, clusters, MAX_RATIO).high[0] / -(-units // clusters) - 1 + 1e-9
        )
        self._folder = tempfile.TemporaryDirectory()
        self.path = str(Path(self._folder.name, "fold.graph"))
        with open(self.path, "w") as file:
            print(units, links.nnz // 2, 1, file=file)
            for row in map(slice, links.indptr, links.indptr[1:]):
                entries = zip(
                    (links.indices[row] + 1).tolist(), links.data[row].tolist(), strict=True
                )
                print(" ".join(f"{other} {weight}" for other, weight in entries), file=file)


def metis(folded, seed):
    links = folded.links
    adjacency = pymetis.CSRAdjacency(links.indptr.astype(np.int64), links.indices.astype(np.int64))
    options = pymetis.Options(seed=seed, ufactor=max(round(1000 * folded.slack), 1))
    return lambda: pymetis.part_graph(
        folded.clusters, adjacency, eweights=links.data, recursive=False, options=options
    )[1]


def ka_min_par(folded, seed):
    kaminpar.reseed(seed)
    graph = kaminpar.load_graph(folded.path, kaminpar.GraphFileFormat.METIS)
    solver = kaminpar.KaMinPar(CORES, kaminpar.default_context())
    return lambda: solver.compute_partition(graph, folded.clusters, folded.slack)


@cache
def _mt_library():
    return mtkahypar.initialize(CORES, False)


def mt_ka_hy_par(preset, folded, seed):
    context = _mt_library().context_from_preset(preset)
    context.logging = False
    context.set_partitioning_parameters(folded.clusters, folded.slack, mtkahypar.Objective.CUT)
    mtkahypar.set_seed(seed)
    graph = _mt_library().graph_from_file(folded.path, context, mtkahypar.FileFormat.METIS)
    return lambda: graph.partition(context).get_partition()


PEERS = {
    "metis": metis,
    "kaminpar": ka_min_par,
    "mtkahypar": partial(mt_ka_hy_par, mtkahypar.PresetType.DEFAULT),
    "quality": partial(mt_ka_hy_par, mtkahypar.PresetType.QUALITY),
}
