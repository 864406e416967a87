"""The doses and exposures that an assignment brings about, in time linear in the edges."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipclust_spark.graph.exact_sum import exact_sum
from bipclust_spark.graph.joins import look_up
from bipclust_spark.graph.model import edge_leak
from bipclust_spark.graph.normalize import Shares
from bipclust_spark.store.scratch import Scratch


class Split(Protocol):
    """The graph as an assignment splits it, on Spark or in memory."""

    @property
    def units(self) -> DataFrame:
        """Each `unit` of the log."""

    @property
    def linked_count(self) -> int:
        """How many of them have an edge."""

    def exposures(self, arms: Sequence[str]) -> DataFrame:
        """For each assigned `unit` with an edge: its `degree`, `total` weight and `leak`.

        For the n-th arm, `set_by_n` is Σ_j C[i,j] over the units j of that arm: the part of i's
        exposure that it sets. `dosed_by_n` is its part of an item's dose, added up over i's items.
        """

    def pulls(self, units: DataFrame, values: Sequence[Column]) -> pd.DataFrame:
        """By cluster: Σ_i value[i] C[i,j] over its units j and the units i of other clusters.

        `values` are expressions on `units`. The result has a column for each, in their order.
        """


@dataclass(frozen=True)
class Cells:
    """A `Split` on Spark.

    `edges` are those of assigned units, with their `cluster` and `arm`. `frame` has a row for each
    item and cluster, with its `degree` and its `own_dose_weight` A[s,c]. A unit outside the
    experiment keeps its share of an item's dose, but no arm sets that share.
    """

    units: DataFrame
    edges: DataFrame
    frame: DataFrame
    largest_dose: float
    largest_exposure: float

    @property
    def linked_count(self) -> int:
        return self.units.where(F.col("degree") > 0).count()

    def exposures(self, arms: Sequence[str]) -> DataFrame:
        return _exposures(self, arms).join(self.units.select("unit", "total"), "unit")

    def pulls(self, units: DataFrame, values: Sequence[Column]) -> pd.DataFrame:
        table: pd.DataFrame = _pulls(self, units, values).toPandas()
        return table.set_index("cluster")


def cells(shares: Shares, assignment: DataFrame, scratch: Scratch) -> Cells:
    """Add up the doses of each item by cluster. `assignment` has `unit`, `cluster` and `arm`."""
    assigned = shares.units.select("unit", "degree").join(assignment, "unit", "inner")
    edges = look_up(shares.frame, assigned, ["unit"], "item").where(F.col("arm").isNotNull())
    edges = scratch.checkpoint(edges.drop("item_dose_weight"), "assigned_edges")
    own = exact_sum(F.col("dose_weight"), shares.largest_dose_weight).alias("own_dose_weight")
    frame = edges.groupBy("item", "cluster", "arm").agg(F.count("*").alias("degree"), own)
    frame = scratch.checkpoint(frame, "cells")
    # An item's dose is at most its degree times the largest share. A loose bound costs no digit.
    largest_dose = shares.largest_dose_weight * (shares.items.agg(F.max("degree")).collect()[0][0])
    largest_exposure = largest_dose * shares.largest_exposure_weight
    return Cells(shares.units, edges, frame, largest_dose, largest_exposure)


def _exposures(graph: Cells, arms: Sequence[str]) -> DataFrame:
    names = [f"dosed_by_{number}" for number in range(len(arms))]
    doses = [
        exact_sum(
            F.when(F.col("arm") == arm, F.col("own_dose_weight")).otherwise(0.0), graph.largest_dose
        )
        for arm in arms
    ]
    items = graph.frame.groupBy("item").agg(
        *(dose.alias(name) for dose, name in zip(doses, names, strict=True))
    )
    table = graph.frame.drop("arm").join(items, "item", "inner")
    rows = look_up(graph.edges, table, ["item", "cluster"], "unit")

    exposure, item_dose_weight = F.col("exposure_weight"), F.expr(" + ".join(names))
    parts = {"leak": edge_leak(exposure, item_dose_weight, F.col("own_dose_weight"))}
    parts |= {f"set_by_{number}": exposure * F.col(name) for number, name in enumerate(names)}
    return rows.groupBy("unit").agg(
        F.count("*").alias("degree"),
        *(exact_sum(part, graph.largest_exposure).alias(name) for name, part in parts.items()),
        *(exact_sum(F.col(name), graph.largest_dose).alias(name) for name in names),
    )


def _pulls(graph: Cells, units: DataFrame, values: Sequence[Column]) -> DataFrame:
    names = [f"value_{number}" for number in range(len(values))]
    table = units.select(
        "unit", "degree", *(v.alias(n) for v, n in zip(values, names, strict=True))
    )
    ends = table.agg(*(F.max(F.abs(name)) for name in names), F.count("*")).collect()[0]
    # A loose bound on any of the sums below, since it costs few of `exact_sum`'s digits.
    bounds = [(top or 1.0) * ends[-1] * max(graph.largest_exposure, 1.0) for top in ends[:-1]]

    def totals(factor: Column, of: str = "{0}") -> list[Column]:
        terms = (factor * F.expr(of.format(name)) for name in names)
        return [exact_sum(t, top).alias(n) for t, top, n in zip(terms, bounds, names, strict=True)]

    rows = look_up(
        graph.edges.select("unit", "item", "cluster", "dose_weight", "exposure_weight"),
        table,
        ["unit"],
        "item",
    )
    own = exact_sum(F.col("dose_weight"), graph.largest_dose).alias("own")
    by_cell = rows.groupBy("item", "cluster").agg(own, *totals(F.col("exposure_weight")))
    by_item = by_cell.groupBy("item").agg(*totals(F.lit(1.0)))
    joined = by_cell.join(by_item.toDF("item", *(f"all_{name}" for name in names)), "item")
    return joined.groupBy("cluster").agg(*totals(F.col("own"), "all_{0} - {0}"))


def count_cluster_pairs(graph: Cells) -> int:
    """The rows that `cluster_fold` joins: each edge with every cluster that uses its item."""
    pairs = graph.frame.groupBy("item").agg((F.sum("degree") * F.count("*")).alias("pairs"))
    return int(pairs.agg(F.sum("pairs")).collect()[0][0] or 0)


def cluster_fold(graph: Cells) -> DataFrame:
    """`unit`, its `cluster`, a `source` cluster, and `weight` = Σ_j C[unit, j] over that source."""
    cell = F.struct(F.col("cluster").alias("source"), "own_dose_weight")
    items = graph.frame.groupBy("item").agg(
        F.sum("degree").alias("degree"), F.collect_list(cell).alias("cells")
    )
    rows = look_up(graph.edges, items, ["item"], "unit")
    rows = rows.select("unit", "cluster", "exposure_weight", F.inline("cells"))
    weight = exact_sum(F.col("exposure_weight") * F.col("own_dose_weight"), graph.largest_exposure)
    return rows.groupBy("unit", "cluster", "source").agg(weight.alias("weight"))
