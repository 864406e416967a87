"""The placement rule on DataFrames: what it is fitted from, and how it is applied."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from bipclust_spark.graph.cells import WeightCells
from bipclust_spark.graph.matrix import frame_of
from bipclust_spark.placement.fitting import CHOICES, MAX_ITEMS, Holdings
from bipclust_spark.placement.rule import HASH_DIGITS, Rule
from bipclust_spark.store.designs import PLACEMENT_SCHEMA


def holdings_on_spark(cells: WeightCells, sizes: np.ndarray) -> Holdings:
    """As `fitting.holdings_of`. It collects at most `CHOICES` rows for each of `MAX_ITEMS`."""
    kept = cells.frame.where(F.col("rank") < CHOICES)
    if cells.item_count > MAX_ITEMS:
        heaviest = kept.where(F.col("rank") == 0).orderBy(F.desc("total"), "item").limit(MAX_ITEMS)
        kept = kept.join(heaviest.select("item"), "item", "left_semi")
    columns = "item", "cluster", "rank", "weight", "total", "audience"
    table = cells.named(kept).select(*columns).toPandas()
    return Holdings(table, sizes, cells.by_cluster(len(sizes), F.col("weight"))[0])


def table_of(spark: SparkSession, rule: Rule) -> DataFrame:
    """The rule's table, with `item` and `cluster`. A null cluster means by the unit's id."""
    items = pd.Series(list(rule.items), dtype=object)
    clusters = np.array([-1 if at is None else at for at in rule.items.values()], np.int32)
    table = frame_of(spark, pd.DataFrame({"item": items, "cluster": clusters}), PLACEMENT_SCHEMA)
    return table.withColumn("cluster", F.when(F.col("cluster") >= 0, F.col("cluster")))


def items_of(table: DataFrame) -> dict[str, int | None]:
    """The inverse of `table_of`."""
    rows: pd.DataFrame = table.fillna(-1, ["cluster"]).toPandas()
    pairs = zip(rows["item"], rows["cluster"].tolist(), strict=True)
    return {item: None if at < 0 else at for item, at in pairs}


def first_items(arrivals: DataFrame, rule: Rule) -> DataFrame:
    """The `item` of each `unit`'s earliest row, whatever the order of the rows.

    Rows without a `time` come last. Among rows of one moment, those with an item come first, in
    the order of `Rule.tie_break`.
    """
    time = F.col("time") if "time" in arrivals.columns else F.lit(None).cast("double")
    tie_break = _hashed(F.concat(F.lit(rule.prefix("tie")), "unit", F.lit(" "), "item"))
    order = F.struct(
        F.coalesce(time, F.lit(float("inf"))).alias("time"),
        F.coalesce(tie_break, F.lit(16**HASH_DIGITS)).alias("tie_break"),
        "item",
    )
    return arrivals.groupBy("unit").agg(F.min(order)["item"].alias("item"))


def place_newcomers(arrivals: DataFrame, assigned: DataFrame, rule: Rule) -> DataFrame:
    """`Rule.cluster` for each unit of `arrivals` that is not in `assigned`.

    The result has `unit`, `cluster`, and `by`, which is `table`, `item` or `unit`: what decided.
    """
    firsts = first_items(arrivals.join(assigned.select("unit"), "unit", "left_anti"), rule)
    if rule.items:
        table = table_of(arrivals.sparkSession, rule).withColumn("is_listed", F.lit(True))
        rows = firsts.join(F.broadcast(table), "item", "left")
    else:
        rows = firsts.withColumns(dict.fromkeys(("cluster", "is_listed"), F.lit(None).cast("int")))
    is_new_item = F.col("item").isNotNull() & F.col("is_listed").isNull()
    by_item = is_new_item & F.lit(rule.new_items == "by_item")
    text = F.when(by_item, F.concat(F.lit(rule.prefix("item")), "item")).otherwise(
        F.concat(F.lit(rule.prefix("unit")), "unit")
    )
    by = F.when(F.col("cluster").isNotNull(), "table").when(by_item, "item").otherwise("unit")
    cluster = F.coalesce("cluster", (_hashed(text) % rule.clusters).cast("int"))
    return rows.select("unit", cluster.alias("cluster"), by.alias("by"))


def _hashed(text: Column) -> Column:
    """`rule.hashed`, in Spark's own functions."""
    return F.conv(F.substring(F.sha2(text, 256), 1, HASH_DIGITS), 16, 10).cast("long")
