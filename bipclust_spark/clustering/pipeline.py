"""From edges to measured clusters: in this process if they fit its budget, else on Spark."""

from __future__ import annotations

from dataclasses import dataclass

from pyspark.sql import DataFrame

from bipclust_spark.clustering.budget import default_task_edges
from bipclust_spark.graph.edges import Edges
from bipclust_spark.graph.leak import Measures, measure_matrix
from bipclust_spark.graph.matrix import collect
from bipclust_spark.io.scratch import Scratch
from bipclust_spark.kernels.balance import bounds_of
from bipclust_spark.kernels.rivals import RIVALS
from bipclust_spark.kernels.search import search
from bipclust_spark.kernels.shares import NORMALIZED, Model, shares
from bipclust_spark.progress import step

METHODS = ("leak", "aydin", *RIVALS)


@dataclass(frozen=True)
class Search:
    """What to search for, and with what means."""

    clusters: int
    effort: str = "default"
    method: str = "leak"
    seed: int = 0
    max_ratio: float = 1.1
    task_edges: int | None = None
    model: Model = NORMALIZED
    components: object = None


def cluster(
    edges: Edges, extra_units: DataFrame | None, wish: Search, scratch: Scratch
) -> Measures:
    """Cluster the units of `edges`, and those of `extra_units` (a column `unit`) with them."""
    task_edges = wish.task_edges or default_task_edges(scratch.spark)
    measures, items = _in_memory(edges, extra_units, wish, scratch)
    counts = {"items": items, "edges": edges.edge_count, "task_edges": task_edges}
    return Measures(measures.summary | counts, measures.per_unit)


def _in_memory(
    edges: Edges, extra_units: DataFrame | None, wish: Search, scratch: Scratch
) -> tuple[Measures, int]:
    with step("Clustering in memory"):
        matrix = collect(edges, extra_units)
        bounds_of(len(matrix.units), wish.clusters, wish.max_ratio)
        options = {"effort": wish.effort, "seed": wish.seed, "max_ratio": wish.max_ratio}
        if wish.method in RIVALS:
            labels = RIVALS[wish.method](matrix.weights, wish.clusters, **options)
        else:
            labels = search(*shares(matrix.weights, wish.model), wish.clusters, **options)
    with step("Measuring the leak"):
        return measure_matrix(scratch.spark, matrix, labels, wish.model), matrix.weights.shape[1]
