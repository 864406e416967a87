"""Normalize edge weights into shares of dose and exposure."""

from __future__ import annotations

from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bipclust_spark.graph.edges import Edges
from bipclust_spark.graph.joins import look_up
from bipclust_spark.graph.sums import exact_sum
from bipclust_spark.io.scratch import Scratch
from bipclust_spark.kernels.shares import Model


@dataclass(frozen=True)
class Shares:
    """The graph, normalized.

    `frame` has `unit`, `item`, `dose` (a), `exposure` (b) and `item_dose` (Σ a over the item).
    `units` and `items` have the id, its `degree` and its `total` weight; a unit may have degree 0.
    """

    frame: DataFrame
    units: DataFrame
    items: DataFrame
    model: Model
    largest_dose: float
    largest_exposure: float


def normalize(edges: Edges, model: Model, scratch: Scratch) -> Shares:
    """Divide each weight by its item's and its unit's total, as the model asks."""
    units = scratch.cut(_totals(edges.pairs, "unit", edges), "units")
    items = scratch.cut(_totals(edges.frame, "item", edges), "items")
    rows = look_up(edges.frame, items.withColumnRenamed("total", "item_total"), ["item"], "unit")
    rows = look_up(rows, units.withColumnRenamed("total", "unit_total"), ["unit"], "item")

    weight, item_total = F.col("weight"), F.col("item_total")
    frame = rows.select(
        "unit",
        "item",
        model.dose(weight, item_total).alias("dose"),
        model.exposure(weight, F.col("unit_total")).alias("exposure"),
        model.dose(item_total, item_total).alias("item_dose"),
    )
    largest = edges.largest_weight
    bounds = model.dose(largest, largest), model.exposure(largest, largest)
    return Shares(scratch.cut(frame, "shares"), units, items, model, *bounds)


def _totals(pairs: DataFrame, key: str, edges: Edges) -> DataFrame:
    total = exact_sum(F.col("weight"), edges.largest_weight, edges.smallest_weight)
    degree = F.count_if(F.col("weight") > 0)
    return pairs.groupBy(key).agg(degree.alias("degree"), total.alias("total"))
