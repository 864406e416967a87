"""Put the units on a line, and cut it into segments."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bipclust_spark.clustering.spark.affinity import Hierarchy


def line(hierarchy: Hierarchy, top: pd.DataFrame) -> DataFrame:
    """Return `unit`, `degree`, its `position` from 0, and as `offset` the load before it.

    `top` lists the top nodes in their order. A node starts where its parent does, after its
    earlier siblings, so positions come down the levels with no sort of the whole.
    """
    before = top[["size", "load"]].cumsum() - top[["size", "load"]]
    starts = pd.concat([top["node"], before], axis=1)
    placed = hierarchy.nodes.sparkSession.createDataFrame(starts, "node long, size long, load long")
    for merges in reversed(hierarchy.merges):
        parents = placed.toDF("parent", "position", "offset")
        placed = merges.join(parents, "parent", "inner").select(
            "node",
            F.col("position") + F.col("size"),
            F.col("offset") + F.col("load"),
            *(["degree"] if "degree" in merges.columns else []),
        )
    return placed.toDF("unit", "position", "offset", "degree")


def segment(placed: DataFrame, sizes: np.ndarray) -> DataFrame:
    """Add `cluster`: the first sizes[0] positions are cluster 0, and so on."""
    ends = np.cumsum(sizes)

    def cluster_at(position: pd.Series) -> pd.Series:
        return pd.Series(np.searchsorted(ends, position.to_numpy(), "right").astype(np.int32))

    return placed.withColumn("cluster", F.pandas_udf(cluster_at, "int")("position"))  # type: ignore[call-overload]
