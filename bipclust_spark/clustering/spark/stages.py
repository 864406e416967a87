"""The pipeline on Spark, for a graph that no one process may hold."""

from __future__ import annotations

import numpy as np
from pyspark.sql import DataFrame

from bipclust_spark.clustering.budget import Budget
from bipclust_spark.clustering.kernels.blockwise.rounds import Schedule
from bipclust_spark.clustering.kernels.coarsen.merging import line_of
from bipclust_spark.clustering.kernels.jit import derive
from bipclust_spark.clustering.kernels.refine.balance import Bounds, apportion, nearest_sizes
from bipclust_spark.clustering.kernels.search import EFFORTS, evolve
from bipclust_spark.clustering.options import SearchOptions
from bipclust_spark.clustering.spark.affinity import affinity_hierarchy
from bipclust_spark.clustering.spark.line import line, segment
from bipclust_spark.clustering.spark.packing import Packing
from bipclust_spark.clustering.spark.swaps import swap
from bipclust_spark.clustering.spark.top import Top, collect_top
from bipclust_spark.graph.fold import sampled_fold
from bipclust_spark.graph.normalize import Shares
from bipclust_spark.progress import step
from bipclust_spark.store.scratch import Scratch

_AYDIN = Schedule(rounds=2, steps=0)
# Rounds seldom move a whole community, and with so few edges the best search takes only seconds.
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
    seed, as_written = options.seed, options.method == "aydin"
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
        order, sizes = _arrange(top, bounds, None if as_written else options.effort, seed)
        segments = scratch.checkpoint(
            segment(line(hierarchy, top.nodes.iloc[order]), sizes), "segments"
        )
    with step("Swapping units"):
        packing = Packing(budget.load, budget.block_edges, scattered=as_written)
        schedule = _AYDIN if as_written else budget.schedule(options.effort, packing.blocks)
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
        return order, apportion(level.size.sum(), np.ones(clusters, np.int64))
    if effort != "fast" and level.edges <= _SMALL_TOP:
        effort = "best"
    labels = evolve(level, bounds, EFFORTS[effort], derive(seed, "top"))
    sizes = np.bincount(labels, level.size, clusters).astype(np.int64)
    return order[np.argsort(labels[order], kind="stable")], nearest_sizes(sizes, bounds)
