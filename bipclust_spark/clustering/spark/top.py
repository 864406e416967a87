"""The top of the hierarchy: the one level that the driver holds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from pyspark.sql import Window
from pyspark.sql import functions as F

from bipclust_spark.clustering.kernels.level import Level, level_of
from bipclust_spark.clustering.spark.affinity import Hierarchy, both_ways
from bipclust_spark.graph.model import link_shares

# The heaviest links kept for each node, at least and at most.
_MIN_LINKS, _MAX_LINKS = 4, 32


class Top(NamedTuple):
    """`nodes` has `node`, `size` and `load`, one row for each node of `level`."""

    nodes: pd.DataFrame
    level: Level


def collect_top(hierarchy: Hierarchy, task_edges: int) -> Top:
    """Collect the top nodes with their heaviest links, each of which makes two edges."""
    nodes: pd.DataFrame = hierarchy.nodes.toPandas()
    nodes = nodes.sort_values("node", ignore_index=True)
    each = min(max(task_edges // 2 // len(nodes), _MIN_LINKS), _MAX_LINKS)
    heaviest = Window.partitionBy("node").orderBy(F.desc("weight"), "other")
    ranked = both_ways(hierarchy.links, "weight").withColumn("rank", F.row_number().over(heaviest))
    links: pd.DataFrame = ranked.where(F.col("rank") <= each).drop("rank").toPandas()

    ends = nodes["node"].to_numpy().searchsorted(links[["node", "other"]].to_numpy(np.int64))
    _, once = np.unique(ends.min(axis=1) * len(nodes) + ends.max(axis=1), return_index=True)
    weights = links["weight"].to_numpy(np.float64)[once]
    shares = link_shares(ends[once, 0], ends[once, 1], weights, len(nodes))
    return Top(nodes, level_of(shares, shares, nodes["size"].to_numpy()))
