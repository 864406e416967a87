"""The draw for more clusters than the driver can list: units that are randomized one by one."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import accumulate

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bipclust_spark.graph.ranks import with_hash_rank
from bipclust_spark.randomization.arms import lottery_prefix
from bipclust_spark.store.scratch import Scratch


def draw_on_spark(
    units: DataFrame, counts: Mapping[str, int], seed: int, experiment: str | None, scratch: Scratch
) -> DataFrame:
    """Add `arm` to units whose `cluster` is their own, from 0. It is the draw of `draw_arms`."""
    lot = F.concat(F.lit(lottery_prefix(seed, experiment)), F.col("cluster").cast("string"))
    arms = sorted(counts)
    ends = accumulate(counts[arm] for arm in arms)
    choices = [F.when(F.col("rank") < end, arm) for arm, end in zip(arms, ends, strict=True)]
    return with_hash_rank(units, lot, scratch).withColumn("arm", F.coalesce(*choices)).drop("rank")
