"""Node swaps on Spark (step 2 of Appendix H), with exact gains from the unfolded graph.

The graph is packed into blocks that each fit a task. A superstep is two shuffles: the blocks' sums
go to the shards of their items, and the replies go back to the blocks, which move their units.
"""

from __future__ import annotations

import itertools
import math

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bipclust_spark.clustering.kernels.blockwise.rounds import Schedule, improve
from bipclust_spark.clustering.kernels.blockwise.superstep import BlockStats, Instruction, Measure
from bipclust_spark.clustering.kernels.refine.balance import Bounds
from bipclust_spark.clustering.spark import tasks
from bipclust_spark.clustering.spark.packing import Packing, by_cluster, pack
from bipclust_spark.graph.normalize import Shares
from bipclust_spark.progress import log
from bipclust_spark.store.scratch import Scratch


def swap(
    shares: Shares,
    segments: DataFrame,
    scratch: Scratch,
    *,
    bounds: Bounds,
    packing: Packing,
    schedule: Schedule,
    seed: int,
) -> DataFrame:
    """Improve balanced `segments` (see `line.segment`), and return `unit` and `cluster`."""
    blocks = SparkBlocks(shares, segments, packing, len(bounds.low), scratch)
    labels = improve(blocks, blocks.packed, bounds, schedule, seed)
    return blocks.unpack(labels).select("unit", "cluster")


class SparkBlocks:
    """The `rounds.Blocks` of Spark. Labels are a stored DataFrame of messages (see `tasks`)."""

    def __init__(
        self, shares: Shares, segments: DataFrame, packing: Packing, clusters: int, scratch: Scratch
    ) -> None:
        self._shares, self._packing, self._clusters = shares, packing, clusters
        self._scratch, self._steps = scratch, itertools.count(1)
        self._pack(segments)

    def _pack(self, segments: DataFrame) -> None:
        blocks = pack(self._shares, segments, self._packing, self._clusters)
        self._segments, self.packed = segments, self._scratch.checkpoint(blocks, "blocks")

    def unpack(self, labels: DataFrame) -> DataFrame:
        """The segments with these labels as their `cluster`. The blocks are freed."""
        rows = _of_kind(self.packed, tasks.BLOCK).union(_of_kind(labels, tasks.LABELS))
        moved = rows.groupBy("to").applyInPandas(tasks.unpack, "position long, cluster int")
        segments = self._segments.drop("cluster").join(moved, "position", "inner")
        segments = self._scratch.checkpoint(segments, "clusters")
        self._scratch.drop(labels)
        self._scratch.drop(self.packed)
        return segments

    def repack(self, labels: DataFrame) -> DataFrame:
        self._pack(
            self._scratch.checkpoint(by_cluster(self.unpack(labels), self._packing), "segments")
        )
        return self.packed

    def step(
        self, labels: DataFrame, instruction: Instruction
    ) -> tuple[DataFrame, dict[int, BlockStats]]:
        log.info("Swaps, step %d: %s", next(self._steps), type(instruction).__name__.lower())
        clusters = self._clusters

        def run_step(rows: pd.DataFrame) -> pd.DataFrame:
            return tasks.run_step(rows, instruction, clusters)

        by_shard = _of_kind(labels, tasks.SUMS).groupBy("to")
        inbox = by_shard.applyInPandas(tasks.reply, tasks.MESSAGE)
        inbox = inbox.union(_of_kind(self.packed, tasks.BLOCK))
        inbox = inbox.union(_of_kind(labels, tasks.LABELS))
        sent = inbox.groupBy("to").applyInPandas(run_step, tasks.MESSAGE)
        if not isinstance(instruction, Measure):
            labels = sent = self._scratch.checkpoint(sent, "step")
        stats = _of_kind(sent, tasks.STATS).select("sender", "body").collect()
        return labels, {sender: tasks.deserialize(body) for sender, body in stats}

    def internal_weight(self, labels: DataFrame) -> float:
        shards = _of_kind(labels, tasks.SUMS).groupBy("to")
        return math.fsum(
            row[0]
            for row in shards.applyInPandas(tasks.shard_internal_weight, "weight double").collect()
        )

    def release(self, labels: DataFrame) -> None:
        if labels is not self.packed:
            self._scratch.drop(labels)


def _of_kind(messages: DataFrame, kind: str) -> DataFrame:
    return messages.where(F.col("kind") == kind)
