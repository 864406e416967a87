"""The weight that each cluster holds of each item, on Spark."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from bipclust_spark.graph.edges import Edges
from bipclust_spark.graph.exact_sum import exact_sum
from bipclust_spark.store.scratch import Scratch


@dataclass(frozen=True)
class WeightCells:
    """`frame` has `item`, `cluster`, their `weight` and the sum of its edges' `squares`, and the
    item's `total` weight and number of units, its `audience`.

    Weights are divided by that of the heaviest edge. No total is above `largest`.
    """

    frame: DataFrame
    item_count: int
    largest: float

    def by_cluster(self, clusters: int, *values: Column) -> np.ndarray:
        """A row for each of `values`, with its sum in each cluster. None exceeds `largest`²."""
        sums = [exact_sum(value, max(self.largest, 1.0) ** 2) for value in values]
        table = np.array(self.frame.groupBy("cluster").agg(*sums).toPandas(), float)
        found = np.zeros((len(values), clusters))
        found[:, table[:, 0].astype(int)] = table[:, 1:].T
        return found


def cells_of(edges: Edges, clusters: DataFrame, scratch: Scratch) -> WeightCells:
    """Add up the edges by item and cluster. `clusters` has `unit` and `cluster`, from 0."""
    weight = F.col("weight") / edges.largest_weight
    sums = (
        edges.frame.join(clusters.select("unit", "cluster"), "unit")
        .groupBy("item", "cluster")
        .agg(
            exact_sum(weight, 1.0).alias("weight"),
            exact_sum(weight * weight, 1.0).alias("squares"),
            F.count("*").alias("units"),
        )
    )
    # An item has at most one cell a cluster, so not even a hub makes a large window.
    item = Window.partitionBy("item")
    total = exact_sum(F.col("weight"), edges.edge_count, over=item)
    frame = sums.withColumns({"total": total, "audience": F.sum("units").over(item)})
    frame = scratch.checkpoint(frame.drop("units"), "cells")
    item_count, largest = frame.agg(F.count_distinct("item"), F.max("total")).collect()[0]
    return WeightCells(frame, item_count, largest)
