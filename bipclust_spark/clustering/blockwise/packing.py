"""Cut the line into segments, and pack its units into blocks that each fit a task."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bipclust_spark.clustering.blockwise.affinity import before_in_run
from bipclust_spark.clustering.blockwise.blocks import (
    Block,
    Labels,
    RoundedWeights,
    Weights,
    exact_block,
    sums_of,
)
from bipclust_spark.clustering.blockwise.homes import Graph, Units, load_of
from bipclust_spark.clustering.blockwise.line import Starts, starts_by_place
from bipclust_spark.clustering.blockwise.messages import Inbox, Message


class Packing(NamedTuple):
    """A block takes the units that start within one `stride` of load, so most links stay inside.

    If `scattered`, each block is instead the random sample of units that its home has. The pieces
    of hubs always stay where they are.
    """

    stride: int
    scattered: bool = False


class HubClusters(NamedTuple):
    node: np.ndarray
    cluster: np.ndarray


def leave_home(
    graph: Graph, packing: Packing, sizes: np.ndarray | None, inbox: Inbox
) -> Iterator[Message]:
    """Send a home's units to their blocks. The first sizes[0] positions are cluster 0, and so on.

    Without `sizes`, the units came with their clusters, and with their offsets as positions.
    """
    units = inbox.all(Units)
    if sizes is not None and inbox.has(Starts):
        starts = starts_by_place(inbox)
        placed = slice(len(starts.node))
        units.position[placed] = starts.offset
        units.cluster[placed] = np.searchsorted(np.cumsum(sizes), starts.position, "right")
    yield from _to_blocks(units, inbox.number, packing)
    is_hub = (units.node < len(graph.hub_totals)) & (units.size > 0)
    if is_hub.any():
        hubs = HubClusters(units.node[is_hub], units.cluster[is_hub])
        yield from ((to, hubs) for to in range(graph.tasks))


def regroup(packing: Packing, starts: sp.csr_array, inbox: Inbox) -> Iterator[Message]:
    """Send a block's units to new blocks, in which the units of a cluster are contiguous.

    `starts` has one more than the offset at which each block's part of each cluster begins.
    """
    units = exact_block(inbox).units._replace(cluster=inbox.all(Labels).cluster)
    order = np.flatnonzero(units.size)
    order = order[np.argsort(units.cluster[order], kind="stable")]
    cluster = units.cluster[order]
    within = before_in_run(load_of(units.degree[order]), np.diff(cluster, prepend=-1) > 0)
    units.position[order] = starts[[inbox.number], :].toarray()[0][cluster] - 1 + within
    return _to_blocks(units, inbox.number, packing)


def cluster_starts(loads: sp.csr_array) -> sp.csr_array:
    """The `starts` of `regroup`, from each block's load in each cluster."""
    starts = sp.csc_array(loads)
    starts.eliminate_zeros()
    starts.data = np.cumsum(starts.data) - starts.data + 1
    return sp.csr_array(starts)


def _to_blocks(units: Units, number: int, packing: Packing) -> Iterator[Message]:
    stays = packing.scattered | (units.size == 0)
    return units.sent(np.where(stays, number, units.position // packing.stride))


def pack(graph: Graph, clusters: int, inbox: Inbox) -> Iterator[Message]:
    """Build a block from the units that it received, and send its first sums."""
    if not inbox.has(Units):
        return
    units, hubs = inbox.all(Units), len(graph.hub_totals)
    units = units.take(np.lexsort((units.node, units.position, units.node < hubs)))
    if inbox.has(HubClusters):
        known, is_hub = inbox.all(HubClusters), units.node < hubs
        units.cluster[is_hub] = known.cluster[np.argsort(known.node)][units.node[is_hub]]
    keys, item = np.unique(units.key, return_inverse=True)
    block = Block(units.node, units.size, units.degree, keys, item, np.zeros(0), units.exposure)
    rounded = RoundedWeights.of(units.weight, graph)
    for body in (block, Weights(units.weight), rounded, Labels(units.cluster)):
        yield inbox.number, body
    yield from sums_of(rounded.within(block, graph), units.cluster, graph, clusters)
