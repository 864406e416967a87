"""Connected components of the links from each node to its closest neighbour."""

from __future__ import annotations

from collections.abc import Callable

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from bipclust_spark.store.scratch import Scratch

# From `node` and `parent` to `node` and `root`, the least node of its component.
Components = Callable[[DataFrame, Scratch], DataFrame]
_MOST_JUMPS = 40


def jump_to_roots(parents: DataFrame, scratch: Scratch) -> DataFrame:
    """Follow the pointers, twice as far with each join.

    Affinity is symmetric, so every chain ends in a node that points to itself or in two that
    point to each other. The lesser of those stands for the component until all have arrived.
    """
    above = parents.select(F.col("node").alias("parent"), F.col("parent").alias("beyond"))
    arrived = F.col("beyond") == F.col("node")
    pointer = F.when(arrived, F.least("node", "parent")).otherwise(F.col("beyond"))
    pointers = parents.join(above, "parent", "inner").select(
        "node", pointer.alias("pointer"), arrived.alias("arrived")
    )
    for _ in range(_MOST_JUMPS):
        pointers = scratch.checkpoint(_jump(_jump(pointers)), "pointers")
        if pointers.where(~F.col("arrived")).isEmpty():
            least = F.min("node").over(Window.partitionBy("pointer"))
            return pointers.select("node", least.alias("root"))
    raise RuntimeError("the links to the closest neighbours form a ring")


def _jump(pointers: DataFrame) -> DataFrame:
    ahead = pointers.toDF("via", "pointer", "arrived")
    behind = pointers.select("node", F.col("pointer").alias("via"))
    return behind.join(ahead, "via", "inner").drop("via")
