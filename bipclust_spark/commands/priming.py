"""Have a new JVM load the code of later queries, while its first query leaves a core idle."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pandas as pd
from pyspark.sql import SparkSession

from bipclust_spark.commands.workspace import Workspace
from bipclust_spark.store.scratch import Scratch


@contextmanager
def priming(work: Workspace) -> Iterator[None]:
    """Run beside this block if Spark was started for it. Not even a failure changes a result."""
    with ThreadPoolExecutor(1) as idle:
        if work.has_new_jvm:
            idle.submit(_join_store_and_collect, work.spark)
        yield


def _join_store_and_collect(spark: SparkSession) -> None:
    row = spark.createDataFrame(pd.DataFrame({"id": [""], "x": [0.0]}), "id string, x double")
    with Scratch(spark) as scratch:
        scratch.checkpoint(row.join(row.toDF("id", "y"), "id", "full"), "priming")
    row.groupBy("id").sum().toPandas()
