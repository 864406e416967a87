"""The fold C[i,j] = Σ_s b[i,s] a[j,s], by a two-hop self-join."""

from __future__ import annotations

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from bipclust_spark.graph.joins import look_up
from bipclust_spark.graph.shares import Shares
from bipclust_spark.graph.sums import exact_sum

# An item's pairs are joined in tiles of about this many units a side, so that tasks share a hub.
_TILE = 1_000


def count_pairs(shares: Shares, hub_cap: int | None = None) -> int:
    """The rows that the self-join makes: the sum of the squared degrees of the items."""
    degree = F.col("degree").cast("decimal(18,0)")
    return int(_items(shares, hub_cap).agg(F.sum(degree * degree)).collect()[0][0] or 0)


def fold(shares: Shares, hub_cap: int | None = None, top: int | None = None) -> DataFrame:
    """Return `src`, `dst` and `weight` = C[src, dst], the diagonal included.

    `hub_cap` leaves out items with more units than that. `top` keeps, for each `src`, the
    diagonal and that many of its heaviest neighbours.
    """
    tiles = _items(shares, hub_cap).select(
        "item", "degree", F.ceil(F.col("degree") / _TILE).alias("tiles")
    )
    pins = look_up(shares.frame, tiles, ["item"], "unit").where(F.col("tiles").isNotNull())
    own = F.pmod(F.xxhash64("unit"), F.col("tiles"))
    every = F.explode(F.sequence(F.lit(0).cast("long"), F.col("tiles") - 1))
    src = pins.select(
        F.col("unit").alias("src"), "item", "exposure", own.alias("x"), every.alias("y")
    )
    dst = pins.select(F.col("unit").alias("dst"), "item", "dose", every.alias("x"), own.alias("y"))

    largest = shares.largest_dose * shares.largest_exposure
    weight = exact_sum(F.col("exposure") * F.col("dose"), largest).alias("weight")
    # A broadcast join would leave the quadratic work to the few tasks that read the edges.
    pairs = src.join(dst.hint("merge"), ["item", "x", "y"], "inner")
    folded = pairs.groupBy("src", "dst").agg(weight)
    return folded if top is None else _heaviest(folded, top)


def _items(shares: Shares, hub_cap: int | None) -> DataFrame:
    return shares.items if hub_cap is None else shares.items.where(F.col("degree") <= hub_cap)


def _heaviest(folded: DataFrame, top: int) -> DataFrame:
    diagonal_first = (F.col("src") != F.col("dst"), F.desc("weight"), "dst")
    rank = F.row_number().over(Window.partitionBy("src").orderBy(*diagonal_first))
    return folded.withColumn("rank", rank).where(F.col("rank") <= top + 1).drop("rank")
