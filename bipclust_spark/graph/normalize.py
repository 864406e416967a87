"""Normalize edge weights into the dose and exposure weights of Equation (2), on Spark."""

from __future__ import annotations

from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bipclust_spark.graph.edges import Edges
from bipclust_spark.graph.exact_sum import exact_sum
from bipclust_spark.graph.joins import look_up
from bipclust_spark.graph.model import Model
from bipclust_spark.store.scratch import Scratch


@dataclass(frozen=True)
class Shares:
    """The normalized graph.

    `frame` has a row for each edge: `unit`, `item`, `dose_weight` (a), `exposure_weight` (b),
    `item_dose_weight` (the sum of a over the item), `unit_degree` and `item_degree`.

    `units` and `items` have the id, its `degree` and its `total` weight. A unit may have degree 0.
    The two largest weights are upper bounds on a and b, which `exact_sum` needs.
    """

    frame: DataFrame
    units: DataFrame
    items: DataFrame
    model: Model
    largest_dose_weight: float
    largest_exposure_weight: float


def normalize(edges: Edges, model: Model, scratch: Scratch) -> Shares:
    """Divide each weight by its item's and its unit's total, as the model asks (Equation 2)."""
    units = scratch.checkpoint(_totals(edges.pairs, "unit", edges), "units")
    items = scratch.checkpoint(_totals(edges.frame, "item", edges), "items")
    weight, item_total = F.col("weight"), F.col("item_total")
    frame = _with_totals(edges.frame, units, items).select(
        "unit",
        "item",
        model.dose_weight(weight, item_total).alias("dose_weight"),
        model.exposure_weight(weight, F.col("unit_total")).alias("exposure_weight"),
        model.dose_weight(item_total, item_total).alias("item_dose_weight"),
        "unit_degree",
        "item_degree",
    )
    largest = edges.largest_weight
    bounds = model.dose_weight(largest, largest), model.exposure_weight(largest, largest)
    return Shares(scratch.checkpoint(frame, "shares"), units, items, model, *bounds)


def given_shares(
    rows: DataFrame, largest_dose_weight: float, largest_exposure_weight: float, scratch: Scratch
) -> Shares:
    """Shares that were computed elsewhere, with one row for each edge.

    `rows` has `unit`, `item`, `dose_weight` and `exposure_weight`. These are taken as they are,
    like the weights of a model without normalization. So an item's `total` is that of its dose
    weights, and a unit's is that of its exposure weights.
    """

    def totals(key: str, column: str, largest: float) -> DataFrame:
        total = exact_sum(F.col(column), largest).alias("total")
        return scratch.checkpoint(rows.groupBy(key).agg(F.count("*").alias("degree"), total), key)

    units = totals("unit", "exposure_weight", largest_exposure_weight)
    items = totals("item", "dose_weight", largest_dose_weight)
    frame = _with_totals(rows, units, items).withColumnRenamed("item_total", "item_dose_weight")
    frame = scratch.checkpoint(frame.drop("unit_total"), "shares")
    model = Model(normalize_dose=False, normalize_exposure=False)
    return Shares(frame, units, items, model, largest_dose_weight, largest_exposure_weight)


def _with_totals(rows: DataFrame, units: DataFrame, items: DataFrame) -> DataFrame:
    """Add `item_degree`, `item_total`, `unit_degree` and `unit_total` to each edge."""
    rows = look_up(rows, _entries(items, "item"), ["item"], "unit")
    return look_up(rows, _entries(units, "unit"), ["unit"], "item")


def _totals(pairs: DataFrame, key: str, edges: Edges) -> DataFrame:
    total = exact_sum(F.col("weight"), edges.largest_weight, edges.smallest_weight)
    degree = F.count_if(F.col("weight") > 0)
    return pairs.groupBy(key).agg(degree.alias("degree"), total.alias("total"))


def _entries(totals: DataFrame, key: str) -> DataFrame:
    """The totals as a table for `look_up`, under the names that they get beside an edge."""
    named = (F.col(name).alias(f"{key}_{name}") for name in ("degree", "total"))
    return totals.select(key, "degree", *named)
