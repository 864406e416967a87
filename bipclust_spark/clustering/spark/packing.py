"""Pack the graph into blocks that each fit a task."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from bipclust_spark.clustering.spark import tasks
from bipclust_spark.graph.normalize import Shares

# A unit with more than this share of a block's edges is a hub. It is split into pieces that go
# to different blocks, and it stays in the cluster that the line gave it.
_HUB_SHARE = 0.2


@dataclass(frozen=True)
class Packing:
    """How a graph with this `load` (units plus edges) is packed into blocks of `block_edges`.

    A block is a contiguous run of the line, so most links stay within one block. If `scattered`,
    blocks are random samples of the units instead, so that each holds units of every cluster.
    """

    load: int
    block_edges: int
    scattered: bool = False

    @property
    def piece_edges(self) -> int:
        return int(self.block_edges * _HUB_SHARE)

    @property
    def stride(self) -> int:
        """The load of the units that start in one block. The last may overhang by one piece."""
        return self.block_edges - self.piece_edges

    @property
    def blocks(self) -> int:
        return -(-self.load // self.stride)

    def pieces(self, degree: str) -> Column:
        """The number of pieces of a unit whose degree is in the column `degree`."""
        return F.greatest(F.ceil(F.col(degree) / self.piece_edges), F.lit(1))


def pack(shares: Shares, segments: DataFrame, packing: Packing, clusters: int) -> DataFrame:
    """The messages (see `tasks`) with each block, its labels and its sums."""
    pieces, piece = packing.pieces("degree"), F.col("piece")
    nodes = segments.withColumn("piece", F.explode(F.sequence(F.lit(0).cast("long"), pieces - 1)))
    start = (
        F.pmod(F.xxhash64("unit"), F.lit(packing.load)) if packing.scattered else F.col("offset")
    )
    # Each piece of a hub goes to the next block, so that no task gets two.
    block = (F.floor(start / packing.stride) + piece) % F.greatest(pieces, F.lit(packing.blocks))
    nodes = nodes.withColumn("block", block)

    key = F.xxhash64("item")
    own_piece = F.pmod(key, packing.pieces("unit_degree")).alias("piece")
    edges = shares.frame.where(F.col("item_degree") > 1)
    edges = edges.select("unit", own_piece, key.alias("key"), *shares.scaled)
    places = nodes.select("unit", "piece", F.col("block").alias("home"), "position")
    located = edges.join(places, ["unit", "piece"], "inner").drop("unit", "piece")

    size, pinned = (piece == 0).cast("int").alias("size"), (pieces > 1).alias("pinned")
    nodes = nodes.select("block", F.col("position").alias("place"), "cluster", size, pinned)
    shards = packing.blocks

    def build(node_rows: pd.DataFrame, pin_rows: pd.DataFrame) -> pd.DataFrame:
        return tasks.pack(node_rows, pin_rows, clusters, shards)

    return (
        nodes.groupBy("block").cogroup(located.groupBy("home")).applyInPandas(build, tasks.MESSAGE)
    )


def by_cluster(segments: DataFrame, packing: Packing) -> DataFrame:
    """Recompute `offset`, so that the units of a cluster are contiguous and keep their order.

    The prefix sum has three stages, so that no task sorts a whole cluster: within the part of a
    cluster that lies in one block, then over those parts, and then over the clusters.
    """
    rows = segments.withColumns(
        {"part": F.floor(F.col("offset") / packing.stride), "load": F.col("degree") + 1}
    )
    parts = rows.groupBy("cluster", "part").agg(F.sum("load").alias("load"))
    totals: pd.DataFrame = parts.groupBy("cluster").agg(F.sum("load").alias("load")).toPandas()
    totals = totals.sort_values("cluster")
    totals["load"] = totals["load"].cumsum() - totals["load"]
    starts = segments.sparkSession.createDataFrame(totals, "cluster int, start long")

    def before(within: list[str], order: str) -> Column:
        return F.sum("load").over(Window.partitionBy(*within).orderBy(order)) - F.col("load")

    parts = parts.join(starts, "cluster", "inner").select(
        "cluster", "part", (F.col("start") + before(["cluster"], "part")).alias("start")
    )
    rows = rows.join(parts, ["cluster", "part"], "inner")
    offset = F.col("start") + before(["cluster", "part"], "offset")
    return rows.withColumn("offset", offset).select(*segments.columns)
