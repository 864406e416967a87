"""Strata: groups of like clusters, within which the arms are drawn."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bipclust_spark.graph.edges import Edges
from bipclust_spark.graph.exact_sum import exact_sum
from bipclust_spark.graph.holdout import holdout
from bipclust_spark.graph.model import Model
from bipclust_spark.store.scratch import Scratch


def group_by_rank(scores: NDArray[np.float64], size: int) -> NDArray[np.int_]:
    """Put clusters with neighbouring scores into strata of `size`, or more where that is uneven.

    The larger strata take the lowest scores, which lie closest together when scores are skewed.
    """
    strata = np.empty(len(scores), dtype=int)
    for stratum, members in enumerate(
        np.array_split(np.argsort(scores, kind="stable"), len(scores) // size)
    ):
        strata[members] = stratum
    return strata


def activity(edges: Edges, clusters: DataFrame, sizes: list[int]) -> NDArray[np.float64]:
    """Each cluster's edge weight per unit, which is what the log knows of its outcomes."""
    total = exact_sum(F.col("weight"), edges.largest_weight, edges.smallest_weight)
    rows = edges.frame.join(clusters, "unit").groupBy("cluster").agg(total).collect()
    weights = np.zeros(len(sizes))
    weights[[row[0] for row in rows]] = [row[1] for row in rows]
    return weights / sizes


def share_within_strata(
    edges: Edges, assignment: DataFrame, model: Model, scratch: Scratch, task_edges: int
) -> float:
    """The share of the leak that comes from the other clusters of a unit's own stratum.

    It is the part of the leak that would be gone if each stratum were one cluster.
    """
    merged = assignment.select("unit", F.col("stratum").alias("cluster"))
    leak, between_strata = (
        holdout(edges, clusters, model, scratch, task_edges)["leak"]
        for clusters in (assignment, merged)
    )
    return max(1 - between_strata / leak, 0.0) if leak > 0 else 0.0
