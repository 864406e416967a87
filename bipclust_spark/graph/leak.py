"""Measure a clustering: its exact leak H / N (Lemma 3.2), its baselines and its cluster sizes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from bipclust_spark.errors import InputError
from bipclust_spark.graph import model as formulas
from bipclust_spark.graph.edges import Edges
from bipclust_spark.graph.exact_sum import exact_sum
from bipclust_spark.graph.joins import look_up
from bipclust_spark.graph.matrix import Matrix, frame_of
from bipclust_spark.graph.model import NORMALIZED, Model
from bipclust_spark.graph.model import shares as matrix_shares
from bipclust_spark.graph.normalize import Shares, normalize
from bipclust_spark.io.matching import compare_units
from bipclust_spark.limits import MAX_CLUSTERS
from bipclust_spark.store.scratch import Scratch

_BINS = 20


@dataclass(frozen=True)
class Measures:
    """`summary` is ready for JSON. `per_unit` has `unit`, `cluster` and `leak`."""

    summary: dict[str, Any]
    per_unit: DataFrame


def measure(edges: Edges, clusters: DataFrame, model: Model, scratch: Scratch) -> Measures:
    """Measure `clusters` (`unit`, `cluster`), which must hold every unit that has an edge."""
    shares = normalize(edges, model, scratch)
    leaks = scratch.checkpoint(unit_leaks(shares, clusters, scratch), "leaks")
    unassigned = F.min(F.when(F.col("cluster").isNull(), F.col("unit")))
    example, missing = leaks.agg(unassigned, F.count_if(F.col("cluster").isNull())).collect()[0]
    if missing:
        samples = compare_units(clusters, shares.units).samples("the assignment", "the edges")
        raise InputError(
            f"{missing:,} units with edges are not in the assignment, such as {example!r}; "
            f"to measure it on a later period, give those edges as --holdout. {samples}"
        )
    return measures_of(leaks, model)


def measures_of(leaks: DataFrame, model: Model) -> Measures:
    """Summarize a stored table like that of `unit_leaks`."""
    top = 1.0
    if model != NORMALIZED:
        top = _histogram_end(leaks.agg(F.max("unclustered")).collect()[0][0], model)
    bin_ = F.least(F.floor(F.col("leak") / top * _BINS), F.lit(_BINS - 1))
    counts = {row[0]: row[1] for row in leaks.groupBy(bin_).count().collect()}
    sums = [exact_sum(F.col(name), top).alias(name) for name in ("leak", "unclustered")]
    sizes = F.count("*").alias("size")
    histogram = [counts.get(index, 0) for index in range(_BINS)]
    table = leaks.groupBy("cluster").agg(sizes, *sums).limit(MAX_CLUSTERS + 1)
    by_cluster: pd.DataFrame = table.toPandas()
    if len(by_cluster) > MAX_CLUSTERS:  # Only a design by unit has so many, and they go unlisted.
        units, leaked, unclustered = leaks.agg(sizes, *sums).collect()[0]
        summary = _summary(np.array([units]), leaked, unclustered, histogram, top)
        summary |= singletons(units) | {"leak_random_clusters": summary["leak"]}
    else:
        by_cluster = by_cluster.sort_values("cluster")
        leaked, unclustered = by_cluster["leak"].sum(), by_cluster["unclustered"].sum()
        summary = _summary(by_cluster["size"].to_numpy(), leaked, unclustered, histogram, top)
    return Measures(summary, leaks.select("unit", "cluster", "leak"))


def singletons(units: int) -> dict[str, Any]:
    """The sizes of a design by unit that has too many units to list."""
    return {"units": units, "clusters": units, "smallest": 1, "largest": 1, "sizes": None}


def measure_matrix(
    spark: SparkSession, matrix: Matrix, labels: np.ndarray, model: Model
) -> Measures:
    """Measure `labels` in this process, with no Spark job."""
    summary, leaks = summarize(matrix.weights, labels, model)
    table = pd.DataFrame({"unit": matrix.units, "cluster": labels.astype(np.int32), "leak": leaks})
    return Measures(summary, frame_of(spark, table, "unit string, cluster int, leak double"))


def summarize(
    weights: sp.csr_array, labels: np.ndarray, model: Model
) -> tuple[dict[str, Any], np.ndarray]:
    """The summary of `labels`, which run from 0 without a gap, and each unit's leak."""
    a, b = matrix_shares(weights, model)
    leaks = formulas.unit_leaks(a, b, labels)
    unclustered = formulas.unit_leaks(a, b, np.arange(len(labels)))
    top = _histogram_end(unclustered.max(), model)
    counts, _ = np.histogram(np.minimum(leaks, top), _BINS, (0, top))
    summary = _summary(np.bincount(labels), leaks.sum(), unclustered.sum(), counts.tolist(), top)
    return summary, leaks


def unit_leaks(shares: Shares, clusters: DataFrame, scratch: Scratch) -> DataFrame:
    """Each unit's term of H (Lemma 3.2), from the sums of dose weights by item and cluster.

    The result has `unit`, `cluster`, `leak`, and as `unclustered` the leak that the unit would
    have in a cluster of its own. A unit without edges has no leak. A unit that has edges but is
    missing from `clusters` gets a null cluster.
    """
    clusters = clusters.select("unit", "cluster")
    linked = shares.units.where(F.col("degree") > 0).select("unit", "degree")
    rows = shares.frame.drop("unit_degree", "item_degree")
    rows = look_up(rows, linked.join(clusters, "unit", "left"), ["unit"], "item")
    rows = scratch.checkpoint(rows, "clustered")
    own = exact_sum(F.col("dose_weight"), shares.largest_dose_weight).alias("own_dose_weight")
    cells = rows.groupBy("item", "cluster").agg(F.count("*").alias("degree"), own)
    rows = look_up(rows, scratch.checkpoint(cells, "cells"), ["item", "cluster"], "unit")

    heaviest_item = shares.items.agg(F.max("total")).collect()[0][0]
    largest = shares.largest_exposure_weight * shares.model.dose_weight(
        heaviest_item, heaviest_item
    )
    edge_leaks = {
        name: formulas.edge_leak(F.col("exposure_weight"), F.col("item_dose_weight"), F.col(column))
        for name, column in (("leak", "own_dose_weight"), ("unclustered", "dose_weight"))
    }
    sums = [exact_sum(value, largest).alias(name) for name, value in edge_leaks.items()]
    leaks = rows.groupBy("unit").agg(*sums).join(clusters, "unit", "full")
    at_least_zero = [F.greatest(name, F.lit(0.0)).alias(name) for name in ("leak", "unclustered")]
    return leaks.select("unit", "cluster", *at_least_zero)


def _histogram_end(largest_leak: float, model: Model) -> float:
    """The upper edge of the histogram."""
    return 1.0 if model == NORMALIZED or not largest_leak else float(largest_leak)


def _summary(
    sizes: np.ndarray, leaked: float, unclustered: float, counts: Sequence[int], top: float
) -> dict[str, Any]:
    units = int(sizes.sum())
    return {
        "units": units,
        "clusters": len(sizes),
        "smallest": int(sizes.min()),
        "largest": int(sizes.max()),
        "sizes": sizes.tolist(),
        "leak": float(leaked / units),
        "leak_unit_randomized": float(unclustered / units),
        "leak_random_clusters": formulas.random_cluster_leak(unclustered / units, sizes),
        "leak_histogram": {
            "edges": np.linspace(0, top, _BINS + 1).tolist(),
            "counts": list(counts),
        },
    }
