"""From edges to measured clusters: in this process if they fit its budget, else on Spark."""

from __future__ import annotations

from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bipclust_spark.clustering.budget import Budget, task_edges_of
from bipclust_spark.clustering.kernels.refine.balance import bounds_of
from bipclust_spark.clustering.kernels.rivals.designs import RIVALS
from bipclust_spark.clustering.kernels.search import search
from bipclust_spark.clustering.options import METHODS, Search
from bipclust_spark.clustering.spark.stages import cluster_on_spark
from bipclust_spark.errors import InputError
from bipclust_spark.graph.edges import Edges
from bipclust_spark.graph.leak import Measures, measure_matrix, measure_shares
from bipclust_spark.graph.matrix import collect
from bipclust_spark.graph.model import shares
from bipclust_spark.graph.normalize import normalize, unit_totals
from bipclust_spark.progress import step
from bipclust_spark.store.scratch import Scratch

__all__ = ["METHODS", "Search", "cluster"]


def cluster(
    edges: Edges, extra_units: DataFrame | None, wish: Search, scratch: Scratch
) -> Measures:
    """Cluster the units of `edges`, and those of `extra_units` (distinct, as `unit`) with them."""
    task_edges = task_edges_of(scratch.spark, wish.task_edges)
    rows = edges.pair_count + (0 if extra_units is None else extra_units.count())
    if rows > task_edges and wish.method in RIVALS:
        raise InputError(
            f"--method {wish.method} works in memory only, and the graph has {rows:,} edges. "
            f"Raise --task-edges from {task_edges:,} if the driver has room for them."
        )
    if rows > task_edges or wish.method == "aydin":
        measures, facts = _on_spark(edges, extra_units, wish, task_edges, scratch)
    else:
        measures, facts = _in_memory(edges, extra_units, wish, scratch)
    return Measures(measures.summary | {"edges": edges.edge_count} | facts, measures.per_unit)


def _in_memory(
    edges: Edges, extra_units: DataFrame | None, wish: Search, scratch: Scratch
) -> tuple[Measures, dict[str, Any]]:
    with step("Clustering in memory"):
        matrix = collect(edges, extra_units)
        bounds_of(len(matrix.units), wish.clusters, wish.max_ratio)  # Rivals do not check K.
        options: dict[str, Any] = {
            "effort": wish.effort,
            "seed": wish.seed,
            "max_ratio": wish.max_ratio,
        }
        if wish.method in RIVALS:
            labels = RIVALS[wish.method](matrix.weights, wish.clusters, **options)
        else:
            labels = search(*shares(matrix.weights, wish.model), wish.clusters, **options)
    with step("Measuring the leak"):
        measures = measure_matrix(scratch.spark, matrix, labels, wish.model)
    return measures, {"items": matrix.weights.shape[1], "spark_task_edges": None}


def _on_spark(
    edges: Edges, extra_units: DataFrame | None, wish: Search, task_edges: int, scratch: Scratch
) -> tuple[Measures, dict[str, Any]]:
    with step("Normalizing the weights"):
        totals = unit_totals(edges, scratch)
        units = totals.select("unit", "degree")
        if extra_units is not None:
            newcomers = scratch.checkpoint(
                extra_units.join(units, "unit", "left_anti"), "newcomers"
            )
            units = units.union(newcomers.select("unit", F.lit(0).alias("degree")))
        budget = Budget(task_edges, units.count(), edges.edge_count, wish.clusters)
        bounds = bounds_of(budget.units, wish.clusters, wish.max_ratio)
        normalized = normalize(edges, wish.model, scratch, totals)
    clusters = cluster_on_spark(normalized, units, wish, budget, bounds, scratch)
    with step("Measuring the leak"):
        measures = measure_shares(normalized, clusters, scratch)
    return measures, {"items": normalized.items.count(), "spark_task_edges": task_edges}
