"""Deal the rows of a graph out to the homes of their units. That is the one shuffle of its ids."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipclust_spark.clustering.blockwise.fold import Sampling
from bipclust_spark.clustering.blockwise.homes import Graph
from bipclust_spark.clustering.blockwise.stages import Homes, settle, settled
from bipclust_spark.clustering.budget import Budget
from bipclust_spark.clustering.spark.network import SparkNetwork
from bipclust_spark.graph.model import Model

# Hubs are found in a sample that has this many edges of a unit which is just large enough.
_SAMPLED_HUB_EDGES = 64
_UNKNOWN = {"key": 0, "weight": 0.0, "exposure": 0.0, "position": 0, "cluster": -1}


def item_key(*ids: str) -> Column:
    """The key of an item. Among a billion items, two share one with a chance of 3%."""
    return F.xxhash64(*ids).alias("key")


def homes_of(
    network: SparkNetwork,
    edges: DataFrame,
    listed: DataFrame | None,
    model: Model,
    largest: float,
    budget: Budget,
    sampling: Sampling | None,
) -> Homes:
    """Number the units of `edges` and of `listed`, whose columns are those of `homes.home_of`."""
    hubs, tasks = _hubs(edges, budget.hub_edges), network.tasks

    def rows() -> DataFrame:
        table = edges if listed is None else _with_rows(edges, listed)
        home = F.pmod(F.xxhash64("unit"), F.lit(tasks))
        if hubs:
            numbers = pd.DataFrame({"unit": hubs, "hub": np.arange(len(hubs))})
            known = edges.sparkSession.createDataFrame(numbers, "unit string, hub long")
            table = _with_rows(table, known.select("unit")).join(F.broadcast(known), "unit", "left")
            dealt = F.when(F.col("weight") > 0, F.col("key")).otherwise(F.col("hub"))
            home = F.when(F.col("hub").isNull(), home).otherwise(F.pmod(dealt, F.lit(tasks)))
        return table.withColumn("to", home.cast("int")).drop("hub")

    graph = Graph(tasks, model, largest, np.zeros(0))
    mail = network.post(rows, partial(settle, graph, hubs, sampling))
    stored = network.store(mail, f"homes_{budget.task_edges}", reports=True)
    return settled(*stored, graph, len(hubs))


def _with_rows(table: DataFrame, more: DataFrame) -> DataFrame:
    both = table.unionByName(more, allowMissingColumns=True)
    return both.fillna({name: value for name, value in _UNKNOWN.items() if name in both.columns})


def _hubs(edges: DataFrame, most_edges: int) -> list[str]:
    """The units that seem to have more than `most_edges`. They are a few for each task at most."""
    stride = max(most_edges // _SAMPLED_HUB_EDGES, 1)
    is_sampled = (F.col("weight") > 0) & (F.pmod(F.xxhash64("key", "unit"), F.lit(stride)) == 0)
    counts = edges.where(is_sampled).groupBy("unit").count()
    return sorted(row[0] for row in counts.where(F.col("count") * stride > most_edges).collect())
