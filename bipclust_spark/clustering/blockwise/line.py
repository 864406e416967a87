"""Embed the units on a line, in which each node of the hierarchy is one run (Appendix H).

The driver orders the nodes of the top level. Every other node starts where its parent does, after
its earlier siblings, so positions are passed down the levels without a global sort.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from bipclust_spark.clustering.blockwise.affinity import (
    Children,
    Hierarchy,
    Nodes,
    before_in_run,
    heaviest,
    received_links,
)
from bipclust_spark.clustering.blockwise.fold import Links
from bipclust_spark.clustering.blockwise.messages import (
    DRIVER,
    Inbox,
    Mail,
    Message,
    Network,
    rows,
    scatter,
)
from bipclust_spark.clustering.kernels.level import Level, level_of
from bipclust_spark.graph.model import link_shares

# The heaviest links kept for each node of the top level, at least and at most.
_MIN_LINKS, _MAX_LINKS = 4, 32


class TopNodes(NamedTuple):
    node: np.ndarray
    size: np.ndarray
    load: np.ndarray


class Starts(NamedTuple):
    """Where these nodes start on the line: after `position` units, whose load is `offset`."""

    node: np.ndarray
    position: np.ndarray
    offset: np.ndarray


def collect_top(network: Network, hierarchy: Hierarchy, task_edges: int) -> tuple[TopNodes, Level]:
    """The coarsest level, with its heaviest links. Each of those becomes two edges."""
    each = min(max(task_edges // 2 // hierarchy.top_nodes, _MIN_LINKS), _MAX_LINKS)
    mail = network.deliver(partial(_report, network.tasks, each), *hierarchy.top)
    stored, reports = network.store(mail, "top", reports=True)
    network.drop(stored)

    nodes, links = reports.all(TopNodes), reports.all(Links)
    nodes = rows(nodes, np.argsort(nodes.node))
    low, high = np.sort(np.searchsorted(nodes.node, [links.node, links.other]), axis=0)
    _, once = np.unique(low * len(nodes.node) + high, return_index=True)
    weight = links.weight[once].astype(float)
    weight /= weight.max(initial=1e-300)  # The scale of the sample must change no digit of a root.
    shares = link_shares(low[once], high[once], weight, len(nodes.node))
    return nodes, level_of(shares, shares, nodes.size)


def _report(tasks: int, each: int, inbox: Inbox) -> Iterator[Message]:
    size, load = inbox.all(Nodes)
    yield DRIVER, TopNodes(np.arange(len(size)) * tasks + inbox.number, size, load)
    yield DRIVER, heaviest(received_links(inbox), each)


def line(network: Network, hierarchy: Hierarchy, top: TopNodes) -> Mail:
    """The `Starts` of the units, if the nodes of the top level come in the order of `top`."""
    starts = Starts(top.node, *(np.cumsum(each) - each for each in (top.size, top.load)))
    mail = network.deliver(partial(_own_starts, network.tasks, starts), hierarchy.top[0])
    for merges in reversed(hierarchy.merges):
        mail = network.deliver(partial(_pass_down, network.tasks), mail, merges.of(Children))
    return mail


def starts_by_place(inbox: Inbox) -> Starts:
    starts = inbox.all(Starts)
    return rows(starts, np.argsort(starts.node))


def _own_starts(tasks: int, starts: Starts, inbox: Inbox) -> Iterator[Message]:
    yield inbox.number, rows(starts, starts.node % tasks == inbox.number)


def _pass_down(tasks: int, inbox: Inbox) -> Iterator[Message]:
    above, (node, parent, size, load) = starts_by_place(inbox), inbox.all(Children)
    is_first = np.diff(parent, prepend=-1) > 0
    position = above.position[parent] + before_in_run(size, is_first)
    offset = above.offset[parent] + before_in_run(load, is_first)
    return scatter(node % tasks, Starts(node, position, offset))
