"""Local swaps on Spark, with exact gains from the unfolded graph.

The graph is packed once into blocks that fit a task. A step is two shuffles: the blocks' sums go
to the shards of their items, and the answers go back to the blocks, which move their units.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipclust_spark.clustering import tasks
from bipclust_spark.graph.shares import Shares
from bipclust_spark.io.scratch import Scratch
from bipclust_spark.kernels.balance import Bounds
from bipclust_spark.kernels.rounds import Plan, improve
from bipclust_spark.kernels.steps import Order, Report, Survey
from bipclust_spark.progress import log

# A unit with more than this share of a block's edges is a hub. It is cut up, and does not move.
_HUB_SHARE = 0.2


@dataclass(frozen=True)
class Layout:
    """How a graph with this `load` (units and edges) is dealt into blocks of `block_edges`.

    Blocks are stretches of the line, so most ties are within one. If `scattered`, they are random
    samples of the units instead, so each holds units of every cluster.
    """

    load: int
    block_edges: int
    scattered: bool = False

    @property
    def piece_edges(self) -> int:
        return int(self.block_edges * _HUB_SHARE)

    @property
    def stretch(self) -> int:
        """The load that starts in one block. Its last unit may add a piece more."""
        return self.block_edges - self.piece_edges

    @property
    def blocks(self) -> int:
        return -(-self.load // self.stretch)

    def pieces(self, degree: str) -> Column:
        return F.greatest(F.ceil(F.col(degree) / self.piece_edges), F.lit(1))


def swap(
    shares: Shares,
    segments: DataFrame,
    scratch: Scratch,
    *,
    bounds: Bounds,
    layout: Layout,
    plan: Plan,
    seed: int,
) -> DataFrame:
    """Improve balanced `segments` (see `line.segment`), and return `unit` and `cluster`."""
    clusters = len(bounds.low)
    packed = scratch.cut(_pack(shares, segments, layout, clusters), "blocks")
    labels = improve(_SparkBlocks(packed, clusters, scratch), packed, bounds, plan, seed)
    rows = _of_kind(packed, tasks.BLOCK).union(_of_kind(labels, tasks.LABELS))
    moved = rows.groupBy("to").applyInPandas(tasks.unpack, "position long, cluster int")
    units = segments.select("unit", "position").join(moved, "position", "inner")
    result = scratch.cut(units.select("unit", "cluster"), "clusters")
    scratch.drop(labels)
    scratch.drop(packed)
    return result


def _pack(shares: Shares, segments: DataFrame, layout: Layout, clusters: int) -> DataFrame:
    pieces, piece = layout.pieces("degree"), F.col("piece")
    nodes = segments.withColumn("piece", F.explode(F.sequence(F.lit(0).cast("long"), pieces - 1)))
    start = F.pmod(F.xxhash64("unit"), F.lit(layout.load)) if layout.scattered else F.col("offset")
    # Each piece of a hub goes to the next block, so that no task gets two.
    block = (F.floor(start / layout.stretch) + piece) % F.greatest(pieces, F.lit(layout.blocks))
    nodes = nodes.withColumn("block", block)

    key = F.xxhash64("item")
    own_piece = F.pmod(key, layout.pieces("unit_degree")).alias("piece")
    edges = shares.frame.where(F.col("item_degree") > 1)
    edges = edges.select("unit", own_piece, key.alias("key"), *shares.scaled)
    homes = nodes.select("unit", "piece", F.col("block").alias("home"), "position")
    pins = edges.join(homes, ["unit", "piece"], "inner").drop("unit", "piece")

    size, pinned = (piece == 0).cast("int").alias("size"), (pieces > 1).alias("pinned")
    nodes = nodes.select("block", F.col("position").alias("place"), "cluster", size, pinned)
    shards = layout.blocks

    def pack(node_rows: pd.DataFrame, pin_rows: pd.DataFrame) -> pd.DataFrame:
        return tasks.pack(node_rows, pin_rows, clusters, shards)

    return nodes.groupBy("block").cogroup(pins.groupBy("home")).applyInPandas(pack, tasks.MESSAGE)


def _of_kind(messages: DataFrame, kind: str) -> DataFrame:
    return messages.where(F.col("kind") == kind)


class _SparkBlocks:
    """Blocks whose labels are a stored frame of messages: each block's labels and sums."""

    def __init__(self, packed: DataFrame, clusters: int, scratch: Scratch) -> None:
        self._packed, self._clusters, self._scratch = packed, clusters, scratch
        self._steps = itertools.count(1)

    def step(self, labels: DataFrame, order: Order) -> tuple[DataFrame, dict[int, Report]]:
        log.info("Swaps, step %d: %s", next(self._steps), type(order).__name__.lower())
        clusters = self._clusters

        def follow(rows: pd.DataFrame) -> pd.DataFrame:
            return tasks.follow(rows, order, clusters)

        by_shard = _of_kind(labels, tasks.SUMS).groupBy("to")
        inbox = by_shard.applyInPandas(tasks.answer, tasks.MESSAGE)
        inbox = inbox.union(_of_kind(self._packed, tasks.BLOCK))
        inbox = inbox.union(_of_kind(labels, tasks.LABELS))
        sent = inbox.groupBy("to").applyInPandas(follow, tasks.MESSAGE)
        if not isinstance(order, Survey):
            labels = sent = self._scratch.cut(sent, "step")
        reports = _of_kind(sent, tasks.REPORT).select("sender", "body").collect()
        return labels, {sender: tasks.opened(body) for sender, body in reports}

    def release(self, labels: DataFrame) -> None:
        if labels is not self._packed:
            self._scratch.drop(labels)
