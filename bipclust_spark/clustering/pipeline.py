"""From edges to measured clusters: in this process if they fit its budget, else on Spark."""

from __future__ import annotations

from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bipclust_spark.clustering.budget import Budget, task_edges_of
from bipclust_spark.clustering.kernels.refine.balance import bounds_of
from bipclust_spark.clustering.kernels.rivals.designs import RIVALS
from bipclust_spark.clustering.kernels.search import search
from bipclust_spark.clustering.options import METHODS, SearchOptions
from bipclust_spark.clustering.spark.stages import cluster_on_spark
from bipclust_spark.errors import InputError
from bipclust_spark.graph.edges import Edges
from bipclust_spark.graph.leak import Measures, measure, measure_matrix, measure_shares
from bipclust_spark.graph.matrix import collect
from bipclust_spark.graph.model import shares
from bipclust_spark.graph.normalize import normalize, unit_totals
from bipclust_spark.graph.ranks import one_cluster_each
from bipclust_spark.limits import MAX_CLUSTERS
from bipclust_spark.progress import step
from bipclust_spark.store.scratch import Scratch

__all__ = ["METHODS", "SearchOptions", "cluster"]


def cluster(
    edges: Edges, extra_units: DataFrame | None, options: SearchOptions, scratch: Scratch
) -> Measures:
    """Cluster the units of `edges`, and those of `extra_units` with them.

    `extra_units` has a column `unit` without duplicates. It may name units that have no edge.
    """
    task_edges = task_edges_of(scratch.spark, options.task_edges, edges)
    rows = edges.pair_count + (0 if extra_units is None else extra_units.count())
    if options.method == "unit" and (rows > task_edges or _many_units(edges, extra_units, rows)):
        return _by_unit(edges, extra_units, options, scratch)
    if rows > task_edges and options.method in RIVALS:
        raise InputError(
            f"--method {options.method} works in memory only, and the graph has {rows:,} edges. "
            f"Raise --task-edges from {task_edges:,} if the driver has room for them."
        )
    if rows > task_edges or options.method == "aydin":
        measures, facts = _on_spark(edges, extra_units, options, task_edges, scratch)
    else:
        measures, facts = _in_memory(edges, extra_units, options, scratch)
    return Measures(measures.summary | {"edges": edges.edge_count} | facts, measures.per_unit)


def _many_units(edges: Edges, extra_units: DataFrame | None, rows: int) -> bool:
    return rows > MAX_CLUSTERS and _all_units(edges, extra_units).count() > MAX_CLUSTERS


def _all_units(edges: Edges, extra_units: DataFrame | None) -> DataFrame:
    return edges.units if extra_units is None else edges.units.union(extra_units).distinct()


def _by_unit(
    edges: Edges, extra_units: DataFrame | None, options: SearchOptions, scratch: Scratch
) -> Measures:
    """Make each unit a cluster, on Spark. That takes no search, and so no budget."""
    units = _all_units(edges, extra_units)
    with step("Measuring the leak"):
        measures = measure(edges, one_cluster_each(units, scratch), options.model, scratch)
    facts = {"edges": edges.edge_count, "items": edges.item_count, "spark_task_edges": None}
    return Measures(measures.summary | facts, measures.per_unit)


def _in_memory(
    edges: Edges, extra_units: DataFrame | None, options: SearchOptions, scratch: Scratch
) -> tuple[Measures, dict[str, Any]]:
    with step("Clustering in memory"):
        matrix = collect(edges, extra_units)
        if options.method != "unit":  # The rivals do not check the number of clusters.
            bounds_of(len(matrix.units), options.clusters, options.max_ratio)
        keywords: dict[str, Any] = {
            "effort": options.effort,
            "seed": options.seed,
            "max_ratio": options.max_ratio,
        }
        if options.method in RIVALS:
            labels = RIVALS[options.method](matrix.weights, options.clusters, **keywords)
        else:
            labels = search(*shares(matrix.weights, options.model), options.clusters, **keywords)
    with step("Measuring the leak"):
        measures = measure_matrix(scratch.spark, matrix, labels, options.model)
    return measures, {"items": matrix.weights.shape[1], "spark_task_edges": None}


def _on_spark(
    edges: Edges,
    extra_units: DataFrame | None,
    options: SearchOptions,
    task_edges: int,
    scratch: Scratch,
) -> tuple[Measures, dict[str, Any]]:
    with step("Normalizing the weights"):
        totals = unit_totals(edges, scratch)
        units = totals.select("unit", "degree")
        if extra_units is not None:
            isolated = scratch.checkpoint(extra_units.join(units, "unit", "left_anti"), "isolated")
            units = units.union(isolated.select("unit", F.lit(0).alias("degree")))
        budget = Budget(task_edges, units.count(), edges.edge_count, options.clusters)
        bounds = bounds_of(budget.units, options.clusters, options.max_ratio)
        normalized = normalize(edges, options.model, scratch, totals)
    clusters = cluster_on_spark(normalized, units, options, budget, bounds, scratch)
    with step("Measuring the leak"):
        measures = measure_shares(normalized, clusters, scratch)
    return measures, {"items": normalized.items.count(), "spark_task_edges": task_edges}
