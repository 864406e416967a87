"""The fold C[i,j] = Σ_s b[i,s] a[j,s], by a two-hop self-join."""

from __future__ import annotations

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from bipclust_spark.graph.exact_sum import exact_sum
from bipclust_spark.graph.joins import HUB_DEGREE, look_up
from bipclust_spark.graph.model import tie
from bipclust_spark.graph.normalize import Shares

# An item's pairs are joined in tiles of about this many units a side, so that tasks share a hub.
_TILE = 1_000
# Sampled ties are whole numbers, so that their sums are exact. Billions fit a long.
_FULL_TIE = 2.0**30
_EDGES_A_PARTNER = 3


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


def sampled_fold(shares: Shares, partners: int, seed: int) -> DataFrame:
    """Links `src` < `dst` between nodes, with a `weight` ∝ a sample of C[src, dst] + C[dst, src].

    A unit takes part with about three edges for each of `partners`. An item's units are dealt
    into buckets of about twice `partners`, and only a bucket is joined with itself. So the work
    is linear in the edges, and a pair weighs less the more popular its item is. A unit that is a
    hub would be everyone's closest neighbour, and takes no part.
    """
    degree = F.col("unit_degree")
    chosen = F.pmod(F.xxhash64(F.lit(seed), "item", "unit"), degree) < _EDGES_A_PARTNER * partners
    buckets = F.ceil(F.col("item_degree") / (2 * partners))
    bucket = F.xxhash64("item", F.pmod(F.xxhash64(F.lit(seed), "unit", "item"), buckets))
    edges = shares.frame.where(chosen & (degree <= HUB_DEGREE) & (F.col("item_degree") > 1))
    pins = edges.select(bucket.alias("bucket"), node_of("unit").alias("node"), *shares.scaled)

    src, dst = pins.toDF("bucket", "src", "a", "b"), pins.toDF("bucket", "dst", "c", "d")
    pairs = src.join(dst.hint("merge"), "bucket", "inner").where(F.col("src") < F.col("dst"))
    weight = F.ceil(tie(*map(F.col, "abcd")) * _FULL_TIE)
    return pairs.groupBy("src", "dst").agg(F.sum(weight).alias("weight"))


def node_of(unit: str) -> Column:
    """A number for each unit. Two that share one merely stay together in the hierarchy."""
    return F.xxhash64(unit)


def _items(shares: Shares, hub_cap: int | None) -> DataFrame:
    return shares.items if hub_cap is None else shares.items.where(F.col("degree") <= hub_cap)


def _heaviest(folded: DataFrame, top: int) -> DataFrame:
    diagonal_first = (F.col("src") != F.col("dst"), F.desc("weight"), "dst")
    rank = F.row_number().over(Window.partitionBy("src").orderBy(*diagonal_first))
    return folded.withColumn("rank", rank).where(F.col("rank") <= top + 1).drop("rank")
