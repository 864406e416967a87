"""Many clusterings of a large log from one search on Spark.

The search cuts the log into many small pieces. Each clustering then merges the pieces in memory,
by a sample of their items. That leaks somewhat more than a search of its own would.
"""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from pyspark.sql import functions as F

from bipclust_spark.clustering.kernels.search import search
from bipclust_spark.clustering.on_spark import FoundOnSpark, LogOnSpark
from bipclust_spark.clustering.options import SearchOptions
from bipclust_spark.graph.exact_sum import exact_sum
from bipclust_spark.graph.normalize import Shares, normalize
from bipclust_spark.graph.recency import PAPER, UNFORESEEN, Weighting
from bipclust_spark.randomization.assignment import by_cluster

_PIECES_A_CLUSTER = 8
_LEAST_CELLS, _MOST_CELLS = 10_000, 1_000_000


class _Pieces(NamedTuple):
    found: FoundOnSpark
    dose: sp.csr_array
    exposure: sp.csr_array
    sizes: np.ndarray


@dataclass(frozen=True)
class LogInPieces(LogOnSpark):
    """A log that is searched on Spark once for each weighting, into `count` pieces."""

    count: int
    _pieces: dict[Weighting, _Pieces] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, log: LogOnSpark, units: int, most_clusters: int) -> LogInPieces:
        own = {each.name: getattr(log, each.name) for each in fields(log)}
        return cls(**own, count=min(_PIECES_A_CLUSTER * most_clusters, units))

    def cluster(
        self, options: SearchOptions, weighting: Weighting = PAPER, now: float = 0.0
    ) -> FoundOnSpark:
        if weighting not in self._pieces:
            found, searched = self._search(replace(options, clusters=self.count), weighting, now)
            shares = normalize(searched, weighting.model(options.model), self.scratch)
            self._pieces[weighting] = self._collect(found, shares)
        found, dose, exposure, sizes = self._pieces[weighting]
        labels = search(
            dose,
            exposure,
            options.clusters,
            effort="fast",
            seed=options.seed,
            max_ratio=options.max_ratio,
            sizes=sizes,
        )
        used, labels = np.unique(labels, return_inverse=True)
        merged = found.clusters.select("unit", by_cluster(labels).alias("cluster"))
        return replace(found, clusters=merged, count=len(used), measured=None)

    def _collect(self, found: FoundOnSpark, shares: Shares) -> _Pieces:
        """The pieces' shares of a sample of the items, each of which stands for `stride` items."""
        item = F.col("item")
        stride = -(
            -self.edges.edge_count // int(np.clip(self.task_edges, _LEAST_CELLS, _MOST_CELLS))
        )
        is_sampled = F.pmod(F.xxhash64(item), F.lit(stride)) == 0
        scale = F.when(item == UNFORESEEN, 1).otherwise(stride)
        cells: pd.DataFrame = (
            shares.frame.where(is_sampled | (item == UNFORESEEN))
            .join(found.clusters.select("unit", "cluster"), "unit")
            .groupBy("item", "cluster")
            .agg(
                exact_sum(F.col("dose_weight"), shares.largest_dose_weight).alias("dose"),
                exact_sum(F.col("exposure_weight"), shares.largest_exposure_weight).alias("sum"),
            )
            .withColumn("exposure", F.col("sum") * scale)
            .toPandas()
        )
        column, items = pd.factorize(cells["item"], sort=True)
        at, shape = (cells["cluster"], column), (self.count, max(len(items), 1))
        dose, exposure = (sp.csr_array((cells[name], at), shape) for name in ("dose", "exposure"))
        return _Pieces(found, dose, exposure, found.sizes)
