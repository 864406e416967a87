"""The stages of Appendix H in order, on Spark: fold, affinity line, segments and swaps."""

from __future__ import annotations

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bipclust_spark.clustering.budget import Budget
from bipclust_spark.clustering.kernels.blockwise.rounds import Schedule
from bipclust_spark.clustering.kernels.coarsen.merging import line_of
from bipclust_spark.clustering.kernels.jit import derive
from bipclust_spark.clustering.kernels.refine.balance import Bounds, nearest_sizes
from bipclust_spark.clustering.kernels.search import EFFORTS, evolve
from bipclust_spark.clustering.options import SearchOptions
from bipclust_spark.clustering.spark.affinity import affinity_hierarchy
from bipclust_spark.clustering.spark.line import Top, collect_top, equal_sizes, line, segment
from bipclust_spark.clustering.spark.packing import Packing
from bipclust_spark.clustering.spark.swaps import swap
from bipclust_spark.graph.fold import sampled_fold
from bipclust_spark.graph.normalize import Shares
from bipclust_spark.progress import step
from bipclust_spark.store.scratch import Scratch

# The paper's algorithm (Aydin, Bateni and Mirrokni) makes at most two passes of swaps.
_AYDIN = Schedule(rounds=2, steps=0)
# A top level with at most this many edges is searched with the best effort. That takes seconds,
# and the later rounds seldom move a whole community.
_SMALL_TOP = 250_000


def cluster_on_spark(
    shares: Shares,
    units: DataFrame,
    options: SearchOptions,
    budget: Budget,
    bounds: Bounds,
    scratch: Scratch,
) -> DataFrame:
    """Give each of `units` (`unit`, `degree`) a `cluster`."""
    seed, effort = options.seed, None if options.method == "aydin" else options.effort
    with step("Folding the graph"):
        links = scratch.checkpoint(
            sampled_fold(shares, budget.partners, derive(seed, "fold")), "links"
        )
    hierarchy = affinity_hierarchy(
        units,
        links,
        scratch,
        max_nodes=budget.top_nodes,
        max_size=budget.largest_node,
        seed=derive(seed, "affinity"),
        components=options.components,
    )
    with step("Cutting the line into segments"):
        top = collect_top(hierarchy, budget.held_edges)
        order, sizes = _arrange(top, bounds, effort, seed)
        segments = scratch.checkpoint(
            segment(line(hierarchy, top.nodes.iloc[order]), sizes), "segments"
        )
    with step("Swapping units"):
        return refine(shares, segments, options, budget, bounds, scratch)


def affinity_line(
    units: DataFrame, links: DataFrame, task_edges: int, seed: int, scratch: Scratch
) -> DataFrame:
    """The line alone (see `line.line`), for a caller that has not yet chosen K.

    Nodes may grow as large as they could for two clusters, since no smaller bound is known.
    """
    budget = Budget(task_edges, units.count(), links.count(), clusters=2)
    hierarchy = affinity_hierarchy(
        units.select("unit", F.lit(0).alias("degree")),
        links,
        scratch,
        max_nodes=budget.top_nodes,
        max_size=budget.largest_node,
        seed=derive(seed, "affinity"),
    )
    top = collect_top(hierarchy, budget.held_edges)
    return line(hierarchy, top.nodes.iloc[line_of(top.level, derive(seed, "line"))])


def refine(
    shares: Shares,
    segments: DataFrame,
    options: SearchOptions,
    budget: Budget,
    bounds: Bounds,
    scratch: Scratch,
) -> DataFrame:
    """Improve `segments` by rounds of annealing, or for the method "aydin" by greedy swaps.

    A greedy swap needs both of its units in one block, so those blocks are random samples.
    """
    is_greedy, seed = options.method == "aydin", options.seed
    packing = Packing(budget.load, budget.block_edges, scattered=is_greedy)
    schedule = _AYDIN if is_greedy else budget.schedule(options.effort, packing.blocks)
    return swap(
        shares, segments, scratch, bounds=bounds, packing=packing, schedule=schedule, seed=seed
    )


def _arrange(
    top: Top, bounds: Bounds, effort: str | None, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The order of the top nodes, and the sizes of the segments.

    With an `effort`, the top level is clustered first, so that the cuts fall between its clusters.
    """
    level, clusters = top.level, len(bounds.low)
    order = line_of(level, derive(seed, "line"))
    if effort is None or level.nodes < 2 * clusters:
        return order, equal_sizes(level.size.sum(), clusters)
    if effort != "fast" and level.edges <= _SMALL_TOP:
        effort = "best"
    labels = evolve(level, bounds, EFFORTS[effort], derive(seed, "top"))
    sizes = np.bincount(labels, level.size, clusters).astype(np.int64)
    return order[np.argsort(labels[order], kind="stable")], nearest_sizes(sizes, bounds)
