"""Normalize edge weights into shares of dose and exposure."""

from __future__ import annotations

from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipclust_spark.graph.edges import Edges
from bipclust_spark.graph.exact_sum import exact_sum
from bipclust_spark.graph.joins import look_up
from bipclust_spark.graph.model import Model
from bipclust_spark.store.scratch import Scratch


@dataclass(frozen=True)
class Shares:
    """The graph, normalized.

    `frame` has `unit`, `item`, `dose` (a), `exposure` (b), `item_dose` (Σ a over the item),
    `unit_degree` and `item_degree`.
    `units` and `items` have the id, its `degree` and its `total` weight; a unit may have degree 0.
    """

    frame: DataFrame
    units: DataFrame
    items: DataFrame
    model: Model
    largest_dose: float
    largest_exposure: float

    @property
    def scaled(self) -> list[Column]:
        """`dose` and `exposure` for a search: at most 1, in single precision."""
        largest = {"dose": self.largest_dose, "exposure": self.largest_exposure}
        return [(F.col(name) / top).cast("float").alias(name) for name, top in largest.items()]


def unit_totals(edges: Edges, scratch: Scratch) -> DataFrame:
    """Each `unit` of the log, with its `degree` and its `total` weight."""
    return scratch.checkpoint(_totals(edges.pairs, "unit", edges), "units")


def normalize(
    edges: Edges, model: Model, scratch: Scratch, units: DataFrame | None = None
) -> Shares:
    """Divide each weight by its item's and its unit's total, as the model asks.

    `units` is the result of `unit_totals`, for a caller that has it already.
    """
    units = unit_totals(edges, scratch) if units is None else units
    items = scratch.checkpoint(_totals(edges.frame, "item", edges), "items")
    rows = look_up(edges.frame, _entries(items, "item"), ["item"], "unit")
    rows = look_up(rows, _entries(units, "unit"), ["unit"], "item")

    weight, item_total = F.col("weight"), F.col("item_total")
    frame = rows.select(
        "unit",
        "item",
        model.dose(weight, item_total).alias("dose"),
        model.exposure(weight, F.col("unit_total")).alias("exposure"),
        model.dose(item_total, item_total).alias("item_dose"),
        "unit_degree",
        "item_degree",
    )
    largest = edges.largest_weight
    bounds = model.dose(largest, largest), model.exposure(largest, largest)
    return Shares(scratch.checkpoint(frame, "shares"), units, items, model, *bounds)


def _totals(pairs: DataFrame, key: str, edges: Edges) -> DataFrame:
    total = exact_sum(F.col("weight"), edges.largest_weight, edges.smallest_weight)
    degree = F.count_if(F.col("weight") > 0)
    return pairs.groupBy(key).agg(degree.alias("degree"), total.alias("total"))


def _entries(totals: DataFrame, key: str) -> DataFrame:
    named = (F.col(name).alias(f"{key}_{name}") for name in ("degree", "total"))
    return totals.select(key, "degree", *named)
