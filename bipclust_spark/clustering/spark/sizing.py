"""What must be known of a graph before its rows are dealt out, from a sample of its pairs."""

from __future__ import annotations

import math
from typing import NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bipclust_spark.clustering.budget import Budget

# The sample has this many pairs of a unit that is just large enough to be a hub. That is four times
# as many for each task, so the number of pairs has a standard error of 1.6% ÷ √tasks.
_SAMPLED_HUB_EDGES, _MARGIN = 1024, 1.03


class Sizing(NamedTuple):
    """About how many `pairs` there are, and the `hubs`, of which each task has a few at most.

    Those two depend on the set of pairs alone, so a log and its sums get the same design.
    `has_busy_unit` tells whether a unit seems to have as many rows as a hub has edges.
    """

    pairs: int
    hubs: list[str]
    has_busy_unit: bool


def sizing_of(rows: DataFrame, task_edges: int) -> Sizing:
    """Size up rows of `unit` and `key`, in which a pair may repeat."""
    hub_edges = Budget(task_edges, 0, 0, 0).hub_edges
    stride = max(hub_edges // _SAMPLED_HUB_EDGES, 1)
    by_pair = (F.pmod(F.xxhash64("key", "unit"), F.lit(stride)) == 0).alias("by_pair")
    drawn = rows.select("unit", "key", by_pair, (F.rand(0) * stride < 1).alias("by_row"))
    units = (
        drawn.where(F.col("by_pair") | F.col("by_row"))
        .groupBy("unit")
        .agg(
            (F.count_distinct(F.when(F.col("by_pair"), F.col("key"))) * stride).alias("pairs"),
            (F.count_if("by_row") * stride).alias("rows"),
        )
    )
    hub = F.when(F.col("pairs") > hub_edges, F.col("unit"))
    totals = units.agg(F.sum("pairs"), F.collect_list(hub), F.max("rows"))
    pairs, hubs, most_rows = totals.collect()[0]
    estimate = math.ceil((pairs or 1) * (_MARGIN if stride > 1 else 1))
    return Sizing(estimate, sorted(hubs), (most_rows or 0) > hub_edges)
