"""The alternatives to this project: a graph partitioner on the fold, or a hypergraph partitioner.

Each peer is prepared first, untimed, and returns the call that is timed.
"""

import math
import os
import tempfile
from functools import cache, partial
from pathlib import Path

import kaminpar
import mtkahypar
import numpy as np
import pymetis
import scipy.sparse as sp
from chszlablib import Decomposition, Graph

from bipclust_spark.clustering.kernels.level import level_of
from bipclust_spark.clustering.kernels.refine.balance import bounds_of, rebalance
from bipclust_spark.clustering.kernels.refine.sums import state_of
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


def slack_of(units, clusters):
    """By what fraction a peer's largest cluster may exceed the mean."""
    return bounds_of(units, clusters, MAX_RATIO).high[0] / -(-units // clusters) - 1 + 1e-9


class Folded:
    """A fold, with the exchange file that two of the peers read it from."""

    def __init__(self, links, clusters):
        self.links, self.clusters = links, clusters
        units = links.shape[0]
        self.slack = slack_of(units, clusters)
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


def _mt_context(preset, clusters, slack, objective, seed):
    context = _mt_library().context_from_preset(preset)
    context.logging = False
    context.set_partitioning_parameters(clusters, slack, objective)
    mtkahypar.set_seed(seed)
    return context


def mt_ka_hy_par(preset, folded, seed):
    context = _mt_context(preset, folded.clusters, folded.slack, mtkahypar.Objective.CUT, seed)
    graph = _mt_library().graph_from_file(folded.path, context, mtkahypar.FileFormat.METIS)
    return lambda: graph.partition(context).get_partition()


def hypergraph(weights, clusters, seed):
    """Mt-KaHyPar with a net for each item, which needs no fold.

    It minimizes the number of further clusters that each net touches. A net is weighted so that
    to scatter it over all clusters costs what its item then adds to H.
    """
    a, b = (each.tocsc() for each in shares(weights))
    degree, units = np.diff(a.indptr), weights.shape[0]
    shared = np.flatnonzero(degree > 1)
    whole = (a.sum(axis=0) * b.sum(axis=0) - (a * b).sum(axis=0))[shared]
    costs = whole / (np.minimum(degree[shared], clusters) - 1)
    costs = np.maximum(np.round(costs / whole.sum() * 1e8), 1).astype(int).tolist()
    nets = [a.indices[a.indptr[item] : a.indptr[item + 1]].tolist() for item in shared]
    preset, objective = mtkahypar.PresetType.DEFAULT, mtkahypar.Objective.KM1
    context = _mt_context(preset, clusters, slack_of(units, clusters), objective, seed)
    graph = _mt_library().create_hypergraph(context, units, len(nets), nets, [1] * units, costs)
    return lambda: graph.partition(context).get_partition()


def ka_hip(folded, seconds, seed):
    """KaHIP's evolutionary search. It overruns `seconds` if its first population takes longer."""
    links = folded.links
    graph = Graph.from_csr(links.indptr, links.indices, edge_weights=links.data)
    settings = math.ceil(seconds), "fastsocial", folded.slack, seed
    return lambda: (
        Decomposition.evolutionary_partition(graph, folded.clusters, *settings).assignment
    )


ON_THE_FOLD = {
    "metis": metis,
    "kaminpar": ka_min_par,
    "mtkahypar": partial(mt_ka_hy_par, mtkahypar.PresetType.DEFAULT),
    "quality": partial(mt_ka_hy_par, mtkahypar.PresetType.QUALITY),
}
NAMES = [*ON_THE_FOLD, "hypergraph", "kahip"]
