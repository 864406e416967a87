"""Exact quantiles on Spark, the same for any partitioning, without a sort or a collect of the rows.

Each pass makes a histogram of the values that are still in question, and keeps the one bin that
holds the wanted rank. It ends when all values in that bin are equal, as a rule in the second pass.
"""

from __future__ import annotations

import math
from fractions import Fraction

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

# The first bins are of equal ratio, which suits a long tail. Later ones are of equal width.
_BINS_PER_DOUBLING = 32
_MOST_BINS = 2**20  # For all keys together, in one of the later passes.


def positive_quantiles(values: DataFrame, quantile: float) -> dict[int, float]:
    """For each `key`, the least `value` that `quantile` of its values above 0 do not exceed.

    This is NumPy's method "inverted_cdf". A key with no value above 0 is left out.
    """
    value = F.col("value")
    values = values.where(value > 0)
    binned = values.withColumn("bin", F.floor(F.log2(value) * _BINS_PER_DOUBLING))
    found: dict[int, float] = {}
    ranks: dict[int, int] = {}
    while True:
        ranges = []
        for key, bins in _histogram(binned).groupby("key"):
            reached = bins["count"].cumsum().to_numpy()
            rank = ranks.get(key) or math.ceil(Fraction(str(quantile)) * int(reached[-1]))
            place = int(reached.searchsorted(rank))
            low, high = float(bins["low"].iloc[place]), float(bins["high"].iloc[place])
            if low == high:
                found[int(key)] = low
            else:
                ranks[key] = rank - (int(reached[place - 1]) if place else 0)
                ranges.append((int(key), low, high))
        if not ranges:
            return found
        table = pd.DataFrame(ranges, columns=["key", "low", "high"])
        bounds = F.broadcast(values.sparkSession.createDataFrame(table))
        left = values.join(bounds, "key").where(value.between(F.col("low"), F.col("high")))
        position = (value - F.col("low")) / (F.col("high") - F.col("low"))
        binned = left.withColumn("bin", F.floor(position * max(_MOST_BINS // len(ranges), 16)))


def _histogram(binned: DataFrame) -> pd.DataFrame:
    ends = F.min("value").alias("low"), F.max("value").alias("high")
    bins = binned.groupBy("key", "bin").agg(F.count("*").alias("count"), *ends)
    table: pd.DataFrame = bins.toPandas()
    return table.sort_values(["key", "bin"])
