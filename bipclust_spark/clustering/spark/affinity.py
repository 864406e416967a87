"""Affinity clustering on Spark (step 1 of Appendix H).

At each level every node joins its closest neighbour, as in Borůvka's algorithm.
"""

from __future__ import annotations

from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from bipclust_spark.clustering.kernels.coarsen.merging import affinity
from bipclust_spark.clustering.kernels.jit import derive
from bipclust_spark.clustering.spark.components import Components, jump_to_roots
from bipclust_spark.graph.fold import node_of
from bipclust_spark.progress import step
from bipclust_spark.store.scratch import Scratch

_ISOLATED_PER_GROUP = 8


@dataclass(frozen=True)
class Hierarchy:
    """Units merged into ever fewer nodes.

    `merges` has a DataFrame for each level, from the finest up. Its rows have a `node`, its
    `parent`, and the `size` (units) and `load` (units plus edges) of the siblings that come before
    it. In the first, `node` is the unit, which also has its `degree`.

    The coarsest level has `count` `nodes` (`node`, `size`, `load`) and their `links`.
    """

    merges: list[DataFrame]
    nodes: DataFrame
    links: DataFrame
    count: int


def affinity_hierarchy(
    units: DataFrame,
    links: DataFrame,
    scratch: Scratch,
    *,
    max_nodes: int,
    max_size: int,
    seed: int,
    components: Components | None = None,
) -> Hierarchy:
    """Merge `units` (`unit`, `degree`) along `links` until at most `max_nodes` are left.

    A group of more than about `max_size` units is split, so that must be well above the number of
    units ÷ `max_nodes`.
    """
    leaves = units.select(
        F.col("unit").alias("node"),
        node_of("unit").alias("parent"),
        F.lit(1).cast("long").alias("size"),
        (F.col("degree") + 1).alias("load"),
        "degree",
    )
    merges = [scratch.checkpoint(_among_siblings(leaves, ["parent"]), "leaves")]
    while (count := (nodes := _parents(merges[-1])).count()) > max_nodes:
        with step(f"Affinity level {len(merges)}: {count:,} nodes"):
            closest = _closest(nodes, links, derive(seed, len(merges)))
            pointers = scratch.checkpoint(closest, "closest")
            roots = (components or jump_to_roots)(pointers.select("node", "parent"), scratch)
            merges.append(scratch.checkpoint(_merge(pointers, roots, count, max_size), "merges"))
            below, links = links, scratch.checkpoint(_contract(links, merges[-1]), "links")
            scratch.drop(below)
    return Hierarchy(merges, nodes, links, count)


def both_ways(links: DataFrame, *columns: Column | str) -> DataFrame:
    """Each link from each of its ends: `node`, `other` and `columns`."""
    ends = [
        F.struct(F.col(one).alias("node"), F.col(other).alias("other"))
        for one, other in (("src", "dst"), ("dst", "src"))
    ]
    return links.select(F.inline(F.array(*ends)), *columns)


def _closest(nodes: DataFrame, links: DataFrame, seed: int) -> DataFrame:
    """Give each node its closest neighbour as `parent`, or itself if it has none."""
    random = F.xxhash64(F.lit(seed), "src", "dst") / 2.0**64 + 0.5
    sizes = F.col("sizes") if "sizes" in links.columns else F.lit(1.0)
    scored = both_ways(links, affinity(F.col("weight"), sizes, random).alias("affinity"))
    closest = scored.groupBy("node").agg(F.max_by("other", "affinity").alias("parent"))
    return nodes.join(closest, "node", "left").withColumn("parent", F.coalesce("parent", "node"))


def _merge(pointers: DataFrame, roots: DataFrame, count: int, max_size: int) -> DataFrame:
    """Give each component a parent, or several if it exceeds `max_size`.

    Nodes without a neighbour are pooled at random, so that every level is smaller than the last.
    """
    pool = F.pmod("node", F.lit(count // _ISOLATED_PER_GROUP + 1))
    group = F.when(F.col("parent") == F.col("node"), pool).otherwise(F.col("root"))
    grouped = pointers.join(roots, "node", "inner").select(
        "node", "size", "load", group.alias("group")
    )
    before = F.sum("size").over(Window.partitionBy("group").orderBy("node")) - F.col("size")
    pieces = grouped.withColumn("piece", F.floor(before / max_size))
    pieces = pieces.withColumn("parent", F.xxhash64("group", "piece"))
    return _among_siblings(pieces, ["group", "piece"]).drop("group", "piece")


def _among_siblings(children: DataFrame, keys: list[str]) -> DataFrame:
    """Turn `size` and `load` into sums over the earlier siblings, and add the parent's totals."""
    siblings = Window.partitionBy(*keys).orderBy("node")
    all_siblings = siblings.rowsBetween(Window.unboundedPreceding, Window.unboundedFollowing)
    sums = {}
    for name in ("size", "load"):
        sums[f"parent_{name}"] = F.sum(name).over(all_siblings)
        sums[name] = F.sum(name).over(siblings) - F.col(name)
    others = [name for name in children.columns if name not in sums]
    return children.select(*others, *(value.alias(name) for name, value in sums.items()))


def _parents(merges: DataFrame) -> DataFrame:
    first_children = merges.where(F.col("size") == 0)
    return first_children.select("parent", "parent_size", "parent_load").toDF(
        "node", "size", "load"
    )


def _contract(links: DataFrame, merges: DataFrame) -> DataFrame:
    """Add up the links between each pair of parents. `sizes` is the product of their sizes."""
    parents = merges.select("node", "parent", "parent_size")
    ends = links.select("src", "dst", "weight")
    ends = ends.join(parents.toDF("src", "one", "one_size"), "src", "inner")
    ends = ends.join(parents.toDF("dst", "other", "other_size"), "dst", "inner")
    lifted = ends.where(F.col("one") != F.col("other")).select(
        F.least("one", "other").alias("src"),
        F.greatest("one", "other").alias("dst"),
        (F.col("one_size").cast("double") * F.col("other_size")).alias("sizes"),
        "weight",
    )
    return lifted.groupBy("src", "dst", "sizes").agg(F.sum("weight").alias("weight"))
