"""Embed the units on a line, and cut it into segments (step 1 of Appendix H)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from bipclust_spark.clustering.kernels.level import Level, level_of
from bipclust_spark.clustering.kernels.refine.balance import apportion
from bipclust_spark.clustering.spark.affinity import Hierarchy, both_ways
from bipclust_spark.graph.model import link_shares

# The heaviest links kept for each node, at least and at most.
_MIN_LINKS, _MAX_LINKS = 4, 32
# The rows that one task sorts for a prefix sum.
_ROWS_PER_RANGE = 1_000_000


class Top(NamedTuple):
    """The coarsest level of the hierarchy, which is the only one that the driver holds.

    `nodes` has `node`, `size` and `load`, with one row for each node of `level`.
    """

    nodes: pd.DataFrame
    level: Level


def collect_top(hierarchy: Hierarchy, task_edges: int) -> Top:
    """Collect the top nodes with their heaviest links, each of which becomes two edges."""
    nodes: pd.DataFrame = hierarchy.nodes.toPandas()
    nodes = nodes.sort_values("node", ignore_index=True)
    each = min(max(task_edges // 2 // len(nodes), _MIN_LINKS), _MAX_LINKS)
    heaviest = Window.partitionBy("node").orderBy(F.desc("weight"), "other")
    ranked = both_ways(hierarchy.links, "weight").withColumn("rank", F.row_number().over(heaviest))
    links: pd.DataFrame = ranked.where(F.col("rank") <= each).drop("rank").toPandas()

    ends = nodes["node"].to_numpy().searchsorted(links[["node", "other"]].to_numpy(np.int64))
    _, once = np.unique(ends.min(axis=1) * len(nodes) + ends.max(axis=1), return_index=True)
    weights = links["weight"].to_numpy(np.float64)[once]
    shares = link_shares(ends[once, 0], ends[once, 1], weights, len(nodes))
    return Top(nodes, level_of(shares, shares, nodes["size"].to_numpy()))


def line(hierarchy: Hierarchy, top: pd.DataFrame) -> DataFrame:
    """Each `unit`, its `position` from 0, as `offset` the load before it, and its `degree`.

    `top` lists the top nodes in their order. A node starts where its parent does, after its
    earlier siblings, so positions are passed down the levels without a global sort.
    """
    before = top[["size", "load"]].cumsum() - top[["size", "load"]]
    starts = pd.concat([top["node"], before], axis=1)
    placed = hierarchy.nodes.sparkSession.createDataFrame(starts, "node long, size long, load long")
    for merges in reversed(hierarchy.merges):
        parents = placed.toDF("parent", "position", "offset")
        placed = merges.join(parents, "parent", "inner").select(
            "node",
            F.col("position") + F.col("size"),
            F.col("offset") + F.col("load"),
            *(["degree"] if "degree" in merges.columns else []),
        )
    return placed.toDF("unit", "position", "offset", "degree")


def equal_sizes(units: int, clusters: int) -> np.ndarray:
    """Sizes of segments that differ by at most one."""
    return apportion(units, np.ones(clusters, np.int64))


def segment(placed: DataFrame, sizes: np.ndarray) -> DataFrame:
    """Add `cluster`: the first sizes[0] positions are cluster 0, and so on."""
    return placed.withColumn("cluster", _range_of("position", np.cumsum(sizes)))


def with_sum_before(rows: DataFrame, key: str, value: Column, name: str) -> DataFrame:
    """Set the column `name` to the sum of the whole number `value` over all earlier rows.

    Rows are ordered by the number `key`, and then by `unit`. No task sorts them all: the keys are
    split into ranges at their quantiles, and the driver adds up the totals of the ranges. The
    quantiles are approximate, but the sums do not depend on them.
    """
    ranges = rows.count() // _ROWS_PER_RANGE + 1
    quantiles = [number / ranges for number in range(1, ranges)]
    ends = rows.approxQuantile(key, quantiles, 0.1 / ranges) if quantiles else []
    rows = rows.withColumns({"_range": _range_of(key, np.array(ends)), "_value": value})
    totals = dict.fromkeys(range(ranges), 0)
    totals.update((row[0], row[1]) for row in rows.groupBy("_range").sum("_value").collect())
    starts = F.array(*map(F.lit, np.cumsum([0, *totals.values()]).tolist()))
    within = F.sum("_value").over(Window.partitionBy("_range").orderBy(key, "unit"))
    before = starts[F.col("_range")] + within - F.col("_value")
    return rows.withColumn(name, before).drop("_range", "_value")


def _range_of(column: str, ends: np.ndarray) -> Column:
    """The number of the ascending `ends` that are at most the value of `column`."""

    def locate(values: pd.Series) -> pd.Series:
        return pd.Series(np.searchsorted(ends, values.to_numpy(), "right").astype(np.int32))

    return F.pandas_udf(locate, "int")(column)  # type: ignore[call-overload]
