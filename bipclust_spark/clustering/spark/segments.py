"""Cut a line of rows into segments (step 1 of Appendix H), with no sort of the whole."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

# The rows that one task sorts for a prefix sum.
_ROWS_PER_RANGE = 1_000_000


def segment(placed: DataFrame, sizes: np.ndarray) -> DataFrame:
    """Add `cluster`: the first sizes[0] positions are cluster 0, and so on."""
    return placed.withColumn("cluster", _range_of("position", np.cumsum(sizes)))


def with_sum_before(rows: DataFrame, key: str, value: Column, name: str) -> DataFrame:
    """Set the column `name` to the sum of the whole number `value` over all earlier rows.

    Rows are ordered by the number `key`, and then by `unit`. No task sorts them all: the keys are
    split into ranges at their quantiles, and the driver adds up the totals of the ranges. The
    quantiles are approximate, but the sums do not depend on them.
    """
    ranges = rows.count() // _ROWS_PER_RANGE + 1
    quantiles = [number / ranges for number in range(1, ranges)]
    ends = rows.approxQuantile(key, quantiles, 0.1 / ranges) if quantiles else []
    rows = rows.withColumns({"_range": _range_of(key, np.array(ends)), "_value": value})
    totals = dict.fromkeys(range(ranges), 0)
    totals.update((row[0], row[1]) for row in rows.groupBy("_range").sum("_value").collect())
    starts = F.array(*map(F.lit, np.cumsum([0, *totals.values()]).tolist()))
    within = F.sum("_value").over(Window.partitionBy("_range").orderBy(key, "unit"))
    before = starts[F.col("_range")] + within - F.col("_value")
    return rows.withColumn(name, before).drop("_range", "_value")


def _range_of(column: str, ends: np.ndarray) -> Column:
    """The number of the ascending `ends` that are at most the value of `column`."""

    def locate(values: pd.Series) -> pd.Series:
        return pd.Series(np.searchsorted(ends, values.to_numpy(), "right").astype(np.int32))

    return F.pandas_udf(locate, "int")(column)  # type: ignore[call-overload]
