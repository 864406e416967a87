"""Number the rows of a DataFrame without a sort of the whole, and the same on any partitioning."""

from __future__ import annotations

from itertools import accumulate

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from bipclust_spark.store.scratch import Scratch

# Three hexadecimal digits split the rows into 4,096 buckets of about equal size.
_DIGITS = 3


def with_hash_rank(frame: DataFrame, key: Column, scratch: Scratch) -> DataFrame:
    """Add `rank`, from 0, in the order of the SHA-256 of `key`: a text that no two rows share."""
    hashed = frame.withColumn("hash", F.sha2(key, 256))
    hashed = scratch.checkpoint(
        hashed.withColumn("bucket", F.substring("hash", 1, _DIGITS)), "ranks"
    )
    sizes = {row[0]: row[1] for row in sorted(hashed.groupBy("bucket").count().collect())}
    starts = frame.sparkSession.createDataFrame(
        list(zip(sizes, accumulate(sizes.values(), initial=0), strict=False)),
        "bucket string, start long",
    )
    place = F.row_number().over(Window.partitionBy("bucket").orderBy("hash")) - 1
    ranked = hashed.withColumn("place", place).join(F.broadcast(starts), "bucket")
    return ranked.select(*frame.columns, (F.col("start") + F.col("place")).alias("rank"))


def one_cluster_each(units: DataFrame, scratch: Scratch) -> DataFrame:
    """`unit` and `cluster`, where each of these distinct units is a cluster of its own."""
    ranked = with_hash_rank(units.select("unit"), F.col("unit"), scratch)
    return scratch.checkpoint(
        ranked.select("unit", F.col("rank").cast("int").alias("cluster")), "own"
    )
