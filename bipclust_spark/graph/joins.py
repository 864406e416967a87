"""A skew-resistant join, which never sends all the rows of one hub to one task."""

from __future__ import annotations

from collections.abc import Sequence

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

HUB_DEGREE = 10_000


def look_up(rows: DataFrame, table: DataFrame, on: Sequence[str], spread: str) -> DataFrame:
    """Give each row the other columns of its entry in `table`, or nulls if it has none.

    `table` has one entry per key, and a column `degree` that counts the rows with that key. A key
    with more than `HUB_DEGREE` rows is a hub. Hubs are few (at most one per `HUB_DEGREE` rows), so
    their entries are broadcast. In the shuffle join for the other keys, the rows of hubs are salted
    with a hash of the column `spread`: they spread over all tasks, and match nothing there.
    """
    values = [name for name in table.columns if name not in (*on, "degree")]
    is_hub = F.col("degree") > HUB_DEGREE
    hubs = table.where(is_hub).select(*on, F.struct(*values).alias("_hub"))
    others = table.where(~is_hub).select(*on, F.lit(0).alias("_salt"), *values)

    salt = F.when(F.col("_hub").isNull(), 0).otherwise(F.hash(spread).bitwiseOR(1))
    salted = rows.join(F.broadcast(hubs), list(on), "left").withColumn("_salt", salt)
    found = [F.coalesce(F.col("_hub")[name], name).alias(name) for name in values]
    return salted.join(others, [*on, "_salt"], "left").select(*rows.columns, *found)
