"""From the rows of an interaction log to the edges of the graph."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from os import PathLike

from pyspark.sql import Column, DataFrame, Row, SparkSession
from pyspark.sql import functions as F

from bipclust_spark.errors import InputError
from bipclust_spark.graph.exact_sum import exact_sum
from bipclust_spark.io.fields import id_check, refuse_long_id
from bipclust_spark.io.tables import Dialect, Field, number_check, read_table, refuse_bad_number
from bipclust_spark.store.fingerprints import fingerprint
from bipclust_spark.store.scratch import Scratch

# 0.1 + 0.2 - 0.3 is no purchase: a net this small beside its own rows is rounding error.
_CANCELLED = 1e-12
# Unnormalized shares are products of weights, which must stay finite and nonzero.
_WEIGHT_RANGE = (1e-100, 1e100)


@dataclass(frozen=True)
class Edges:
    """The netted log. `pairs` has `unit`, `item` and `weight`, which is 0 where no edge is left."""

    pairs: DataFrame
    pair_count: int
    edge_count: int
    largest_weight: float
    smallest_weight: float
    left_out: dict[str, int]
    fingerprint: str

    @property
    def frame(self) -> DataFrame:
        """The edges: one row a pair with a positive weight."""
        return self.pairs.where(F.col("weight") > 0)

    @property
    def units(self) -> DataFrame:
        """Every unit of the log, with an edge or without."""
        return self.pairs.select("unit").distinct()

    @cached_property
    def item_count(self) -> int:
        return self.frame.select("item").distinct().count()


def read_edges(
    spark: SparkSession,
    source: str | PathLike[str] | DataFrame,
    scratch: Scratch,
    *,
    unit: str = "unit",
    item: str = "item",
    weight: str | None = None,
    dialect: Dialect | None = None,
) -> Edges:
    """Read a log, leave out its blank rows, and add up the rows of each pair."""
    weights = Field(weight or "weight", "weight", "number", required=weight is not None)
    ids = [Field(unit, "unit", "id"), Field(item, "item", "id")]
    rows = read_table(spark, source, [*ids, weights], dialect or Dialect())
    checks = [number_check(weights).alias("bad")] if "weight" in rows.columns else []
    if not checks:
        rows = rows.withColumn("weight", F.lit(1.0))

    survey = _survey(rows, [*checks, id_check(ids).alias("lengths")])
    refuse_long_id(ids, survey["lengths"])
    if checks:
        refuse_bad_number(weights, survey["bad"])
    if survey["largest"] is None:
        raise InputError("the edges have no row with a unit, an item and a nonzero weight")
    if not _WEIGHT_RANGE[0] <= survey["largest"] <= _WEIGHT_RANGE[1]:
        raise InputError(
            f"the largest value of {weights.name!r} is {survey['largest']:g}; rescale the weights "
            f"so that it is between {_WEIGHT_RANGE[0]:g} and {_WEIGHT_RANGE[1]:g}"
        )
    pairs = scratch.checkpoint(
        _net(rows.where(_is_whole()), survey["largest"], survey["smallest"]), "pairs"
    )
    blanks = {reason: survey[reason] for reason in ("blank_unit", "blank_item", "blank_weight")}
    edges = describe(pairs, blanks)
    if not edges.edge_count:
        raise InputError("no unit-item pair has a positive total weight, so the graph has no edge")
    return edges


def describe(pairs: DataFrame, blanks: dict[str, int]) -> Edges:
    """Count and fingerprint netted pairs, in one pass."""
    positive = F.when(F.col("weight") > 0, F.col("weight"))
    pair_count, edge_count, largest, smallest, digest = pairs.agg(
        F.count("*"),
        F.count(positive),
        F.max(positive),
        F.min(positive),
        fingerprint("unit", "item", "weight"),
    ).collect()[0]
    left_out = {**blanks, "pairs_not_positive": pair_count - edge_count}
    return Edges(pairs, pair_count, edge_count, largest or 1.0, smallest or 1.0, left_out, digest)


def _is_whole() -> Column:
    return F.col("unit").isNotNull() & F.col("item").isNotNull() & F.col("weight").isNotNull()


def _survey(rows: DataFrame, checks: list[Column]) -> Row:
    """Count the blank rows by their first blank, and find the range of the weights."""
    no_unit, no_item = F.col("unit").isNull(), F.col("item").isNull()
    magnitude = F.when(_is_whole() & (F.col("weight") != 0), F.abs("weight"))
    return rows.agg(
        F.count_if(no_unit).alias("blank_unit"),
        F.count_if(~no_unit & no_item).alias("blank_item"),
        F.count_if(~no_unit & ~no_item & F.col("weight").isNull()).alias("blank_weight"),
        F.max(magnitude).alias("largest"),
        F.min(magnitude).alias("smallest"),
        *checks,
    ).collect()[0]


def _net(rows: DataFrame, largest: float, smallest: float) -> DataFrame:
    totals = rows.groupBy("unit", "item").agg(
        exact_sum(F.col("weight"), largest, smallest).alias("net"), F.max("weight").alias("peak")
    )
    is_edge = F.col("net") > _CANCELLED * F.abs("peak")
    return totals.select(
        "unit", "item", F.when(is_edge, F.col("net")).otherwise(0.0).alias("weight")
    )
