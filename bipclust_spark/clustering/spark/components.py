"""Connected components of the links from each node to its closest neighbour."""

from __future__ import annotations

from collections.abc import Callable

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from bipclust_spark.store.scratch import Scratch

# Maps rows of `node` and `parent` to rows of `node` and `root`, the smallest node of its component.
Components = Callable[[DataFrame, Scratch], DataFrame]
_MAX_JUMPS = 40


def jump_to_roots(parents: DataFrame, scratch: Scratch) -> DataFrame:
    """Connected components by pointer jumping: each join doubles the distance followed.

    Affinity is symmetric, so every chain ends in a node that points to itself, or in two that point
    to each other. The smaller of those represents the component until every pointer has arrived
    there.
    """
    above = parents.select(F.col("node").alias("parent"), F.col("parent").alias("grandparent"))
    arrived = F.col("grandparent") == F.col("node")
    pointer = F.when(arrived, F.least("node", "parent")).otherwise(F.col("grandparent"))
    pointers = parents.join(above, "parent", "inner").select(
        "node", pointer.alias("pointer"), arrived.alias("arrived")
    )
    for _ in range(_MAX_JUMPS):
        pointers = scratch.checkpoint(_jump(_jump(pointers)), "pointers")
        if pointers.where(~F.col("arrived")).isEmpty():
            least = F.min("node").over(Window.partitionBy("pointer"))
            return pointers.select("node", least.alias("root"))
    raise RuntimeError("the links to the closest neighbours form a cycle")


def _jump(pointers: DataFrame) -> DataFrame:
    ahead = pointers.toDF("via", "pointer", "arrived")
    behind = pointers.select("node", F.col("pointer").alias("via"))
    return behind.join(ahead, "via", "inner").drop("via")
