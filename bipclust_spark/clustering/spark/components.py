"""Connected components by an engine that works on DataFrames, such as GraphFrames."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bipclust_spark.clustering.blockwise.affinity import Components
from bipclust_spark.clustering.blockwise.components import Arrived, Pointers, find_roots
from bipclust_spark.clustering.blockwise.messages import Inbox, Message
from bipclust_spark.clustering.spark.network import SparkMail, SparkNetwork
from bipclust_spark.graph.graphframes import Engine

_POINTERS = "node long, closest long, size long, load long"


def components_by(engine: Engine | None) -> Components:
    """The built-in algorithm, or one that gives the same roots by `engine`."""
    return find_roots if engine is None else partial(_by_engine, engine)


def _by_engine(engine: Engine, network: SparkNetwork, start: SparkMail, _: bool) -> SparkMail:
    def rows() -> DataFrame:
        table = network.table(_pointer_rows, _POINTERS, start.of(Pointers))
        nodes = network.scratch.checkpoint(table, "pointers")
        pointers = nodes.select("node", F.col("closest").alias("parent"))
        found = engine(pointers, network.scratch).toDF("node", "component")
        mutual = pointers.intersect(pointers.select("parent", "node")).join(found, "node")
        roots = mutual.groupBy("component").agg(F.min("node").alias("root"))
        rooted = nodes.join(found, "node").join(roots, "component")
        return rooted.withColumn("to", (F.col("root") % network.tasks).cast("int"))

    return network.store(network.post(rows, _arrived), "roots")[0]


def _pointer_rows(inbox: Inbox) -> pd.DataFrame:
    return pd.DataFrame(inbox.all(Pointers)._asdict())


def _arrived(number: int, table: pd.DataFrame) -> Iterator[Message]:
    yield number, Arrived(*(table[name].to_numpy(np.int64) for name in Arrived._fields))
