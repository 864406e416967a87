"""The leak of a clustering on a later period, which does not flatter it."""

from __future__ import annotations

from typing import Any

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bipclust_spark.errors import InputError
from bipclust_spark.graph.edges import Edges, describe
from bipclust_spark.graph.leak import measure, summarize
from bipclust_spark.graph.matrix import matrix_of
from bipclust_spark.graph.model import Model
from bipclust_spark.io.matching import compare_units
from bipclust_spark.store.scratch import Scratch

_KEYS = ("units", "leak", "leak_unit_randomized", "leak_random_clusters", "edges", "new_units")
_TABLES = ("the assignment", "the holdout")


def holdout(
    edges: Edges, clusters: DataFrame, model: Model, scratch: Scratch, task_edges: int
) -> dict[str, Any]:
    """Measure `clusters` among the assigned units that were active in the period of `edges`.

    Units that appear only then have no cluster; they are left out and counted as `new_units`.
    """
    clusters = clusters.select("unit", "cluster")
    if edges.edge_count <= task_edges:
        summary = _in_memory(edges.frame.join(clusters, "unit", "left").toPandas(), model)
    else:
        summary = _on_spark(edges, clusters, model, scratch)
    if summary is None:
        samples = compare_units(clusters, edges.frame).samples(*_TABLES)
        raise InputError(
            f"No unit of the holdout edges is in the assignment. Do the ids match? {samples}"
        )
    if summary["new_units"]:
        compare_units(clusters, edges.frame).note(*_TABLES)
    return {key: summary[key] for key in _KEYS}


def _in_memory(rows: pd.DataFrame, model: Model) -> dict[str, Any] | None:
    is_new = rows["cluster"].isna()
    if is_new.all():
        return None
    known = rows[~is_new]
    matrix = matrix_of(known)
    cluster_of = known.drop_duplicates("unit").set_index("unit")["cluster"]
    labels, _ = pd.factorize(cluster_of[matrix.units], sort=True)
    summary, _ = summarize(matrix.weights, labels, model)
    return summary | {"edges": len(known), "new_units": rows["unit"][is_new].nunique()}


def _on_spark(
    edges: Edges, clusters: DataFrame, model: Model, scratch: Scratch
) -> dict[str, Any] | None:
    active = edges.frame.select("unit").distinct().join(clusters, "unit", "left")
    active = scratch.checkpoint(active, "active")
    known = active.where(F.col("cluster").isNotNull())
    later = describe(scratch.checkpoint(edges.frame.join(known, "unit", "left_semi"), "later"), {})
    if not later.edge_count:
        return None
    summary = measure(later, known, model, scratch).summary
    return summary | {"edges": later.edge_count, "new_units": active.count() - summary["units"]}
