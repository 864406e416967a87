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
    """The cells, with weights that are divided by that of the heaviest edge.

    Attributes:
        frame: `item`, `cluster`, their `weight`, the sum of its edges' `squares`, and its `rank`
            from 0 among the item's. Also the item's `total` weight and its units, the `audience`.
        item_count: The number of items.
        largest: The largest `total`.
        units: The `total` weight of each unit.
        names: If `item` is only a hash, each `key` with the `name` that it stands for.
    """

    frame: DataFrame
    item_count: int
    largest: float
    units: DataFrame
    names: DataFrame | None = None

    def named(self, rows: DataFrame) -> DataFrame:
        """Some rows of `frame`, with ids in `item`."""
        if self.names is None:
            return rows
        named = rows.withColumnRenamed("item", "key").join(self.names, "key")
        return named.drop("key").withColumnRenamed("name", "item")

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
    rank = F.row_number().over(item.orderBy(F.desc("weight"), "cluster")) - 1
    frame = sums.withColumns({"total": total, "audience": F.sum("units").over(item), "rank": rank})
    frame = scratch.checkpoint(frame.drop("units"), "cells")
    item_count, largest = frame.agg(F.count_distinct("item"), F.max("total")).collect()[0]
    units = edges.frame.groupBy("unit").agg(exact_sum(weight, 1.0).alias("total"))
    return WeightCells(frame, item_count, largest, units)
