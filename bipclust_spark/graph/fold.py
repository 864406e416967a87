"""The folded graph C[i,j] = Σ_s b[i,s] a[j,s] (Equation 3, Lemma F.3), by a self-join on items."""

from __future__ import annotations

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from bipclust_spark.errors import InputError
from bipclust_spark.graph.exact_sum import exact_sum
from bipclust_spark.graph.joins import HUB_DEGREE, look_up
from bipclust_spark.graph.model import pair_weight
from bipclust_spark.graph.normalize import Shares

# An item's pairs are joined in square tiles of about this many units on each side, so that the
# work for a popular item is spread over many tasks.
_TILE = 1_000
# Sampled link weights are scaled to integers, so that their sums are exact. At this scale, a long
# holds the sum of billions of them.
_LINK_SCALE = 2.0**30
_EDGES_PER_PARTNER = 3


def checked_pairs(shares: Shares, hub_cap: int | None, max_pairs: int) -> int:
    """The number of rows that the self-join produces, which is refused above `max_pairs`.

    It is the sum of the squared degrees of the items.
    """
    degree = F.col("degree").cast("decimal(18,0)")
    pairs = int(_items(shares, hub_cap).agg(F.sum(degree * degree)).collect()[0][0] or 0)
    if pairs > max_pairs:
        cap = _cap_that_fits(shares, max_pairs)
        raise InputError(
            f"The fold would join {pairs:,} pairs, and the limit is {max_pairs:,}.\n"
            f"--hub-cap {cap} leaves out the busiest items, and fits. "
            "Or raise --max-pairs, with --top N to keep only each unit's N heaviest neighbours.\n"
            "`design` and `score` need no fold."
        )
    return pairs


def fold(shares: Shares, hub_cap: int | None = None, top: int | None = None) -> DataFrame:
    """Return `src`, `dst` and `weight` = C[src, dst], the diagonal included.

    `hub_cap` leaves out items with more units than that. `top` keeps, for each `src`, the
    diagonal and that many of its heaviest neighbours.
    """
    tiles = _items(shares, hub_cap).select(
        "item", "degree", F.ceil(F.col("degree") / _TILE).alias("tiles")
    )
    edges = look_up(shares.frame, tiles, ["item"], "unit").where(F.col("tiles").isNotNull())
    own = F.pmod(F.xxhash64("unit"), F.col("tiles"))
    every = F.explode(F.sequence(F.lit(0).cast("long"), F.col("tiles") - 1))
    src = edges.select(
        F.col("unit").alias("src"), "item", "exposure_weight", own.alias("x"), every.alias("y")
    )
    dst = edges.select(
        F.col("unit").alias("dst"), "item", "dose_weight", every.alias("x"), own.alias("y")
    )

    largest = shares.largest_dose_weight * shares.largest_exposure_weight
    weight = exact_sum(F.col("exposure_weight") * F.col("dose_weight"), largest).alias("weight")
    # A broadcast join would leave the quadratic work to the few tasks that read the edges.
    pairs = src.join(dst.hint("merge"), ["item", "x", "y"], "inner")
    folded = pairs.groupBy("src", "dst").agg(weight)
    return folded if top is None else _heaviest(folded, top)


def units_left_out(shares: Shares, hub_cap: int | None) -> DataFrame:
    """Each `unit` that has edges, but no row in the fold, because all its items exceed the cap."""
    if hub_cap is None:
        return shares.frame.select("unit").limit(0)
    smallest = shares.frame.groupBy("unit").agg(F.min("item_degree").alias("smallest"))
    return smallest.where(F.col("smallest") > hub_cap).select("unit")


def links_of(folded: DataFrame) -> DataFrame:
    """Any graph with `src`, `dst` and `weight` ≥ 0, in the form that `sampled_fold` returns."""
    rows = folded.where((F.col("src") != F.col("dst")) & (F.col("weight") > 0))
    largest = rows.agg(F.max("weight")).collect()[0][0] or 1.0
    ends = node_of("src"), node_of("dst")
    weight = F.ceil(F.col("weight") / largest * _LINK_SCALE)
    pairs = rows.select(F.least(*ends), F.greatest(*ends), weight).toDF("src", "dst", "weight")
    return pairs.groupBy("src", "dst").agg(F.sum("weight").alias("weight"))


def sampled_fold(shares: Shares, partners: int, seed: int) -> DataFrame:
    """A sample of the folded graph, as undirected links between nodes (see `node_of`).

    The result has `src` < `dst`, and a `weight` that is proportional to the sampled part of
    C[src, dst] + C[dst, src].

    Each unit contributes about 3 × `partners` of its edges. An item's units are split at random
    into buckets of about 2 × `partners`, and pairs are formed only within a bucket. The work is
    therefore linear in the edges, and the pairs of a popular item count for less. A unit that is
    a hub is left out, because it would be every other unit's nearest neighbour.
    """
    degree = F.col("unit_degree")
    chosen = F.pmod(F.xxhash64(F.lit(seed), "item", "unit"), degree) < _EDGES_PER_PARTNER * partners
    buckets = F.ceil(F.col("item_degree") / (2 * partners))
    bucket = F.xxhash64("item", F.pmod(F.xxhash64(F.lit(seed), "unit", "item"), buckets))
    sample = shares.frame.where(chosen & (degree <= HUB_DEGREE) & (F.col("item_degree") > 1))
    edges = sample.select(bucket.alias("bucket"), node_of("unit").alias("node"), *shares.scaled)

    src, dst = edges.toDF("bucket", "src", "a", "b"), edges.toDF("bucket", "dst", "c", "d")
    pairs = src.join(dst.hint("merge"), "bucket", "inner").where(F.col("src") < F.col("dst"))
    weight = F.ceil(pair_weight(*map(F.col, "abcd")) * _LINK_SCALE)
    return pairs.groupBy("src", "dst").agg(F.sum(weight).alias("weight"))


def node_of(unit: str) -> Column:
    """A numeric id for each unit. If two hashes collide, those units merely start out merged."""
    return F.xxhash64(unit)


def _items(shares: Shares, hub_cap: int | None) -> DataFrame:
    return shares.items if hub_cap is None else shares.items.where(F.col("degree") <= hub_cap)


def _cap_that_fits(shares: Shares, max_pairs: int) -> int:
    # This collects little, because E edges have fewer than √(2E) distinct degrees.
    for degree, items in sorted(shares.items.groupBy("degree").count().collect()):
        max_pairs -= items * degree**2
        if max_pairs < 0:
            break
    return max(degree - 1, 1)


def _heaviest(folded: DataFrame, top: int) -> DataFrame:
    diagonal_first = (F.col("src") != F.col("dst"), F.desc("weight"), "dst")
    rank = F.row_number().over(Window.partitionBy("src").orderBy(*diagonal_first))
    return folded.withColumn("rank", rank).where(F.col("rank") <= top + 1).drop("rank")
