"""The exposures of a graph that fits the driver, which spares a small analysis a dozen jobs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp
from pyspark.sql import Column, DataFrame

from bipclust_spark.graph.collected import CollectedEdges
from bipclust_spark.graph.matrix import collect_rows, frame_of
from bipclust_spark.graph.model import Model, rows_of, shares, signed_leaks, unit_leaks


@dataclass(frozen=True)
class SplitInMemory:
    """An `exposure.Split`. The matrices have a row for each of the `assigned` units."""

    units: DataFrame
    linked_count: int
    assigned: pd.DataFrame
    dose_weights: sp.csr_array
    exposure_weights: sp.csr_array

    @classmethod
    def of(cls, edges: CollectedEdges, assignment: DataFrame, model: Model) -> SplitInMemory:
        weights, names, _ = edges.rows.weighted()
        degree = np.diff(weights.indptr).astype(np.int64)
        table = collect_rows(assignment.select("unit", "cluster", "arm")).sort_values("unit")
        row = pd.Index(names).get_indexer(table["unit"])
        is_linked = (row >= 0) & (degree[row] > 0)
        table, row = table[is_linked], row[is_linked]
        table = table.assign(
            degree=degree[row],
            total=np.bincount(rows_of(weights), weights.data)[row],
        )
        return cls(
            edges.units,
            int((degree > 0).sum()),
            table,
            *(each[row, :] for each in shares(weights, model)),
        )

    def exposures(self, arms: Sequence[str]) -> DataFrame:
        a, b, table = self.dose_weights, self.exposure_weights, self.assigned
        labels, uses = pd.factorize(table["cluster"])[0], a.astype(bool).astype(float)
        columns = {"leak": unit_leaks(a, b, labels)}
        for number, arm in enumerate(arms):
            dose = a.T @ (table["arm"] == arm).to_numpy(float)
            columns |= {f"set_by_{number}": b @ dose, f"dosed_by_{number}": uses @ dose}
        schema = ", ".join(f"{name} double" for name in ("total", *columns))
        return frame_of(
            self.units.sparkSession,
            table[["unit", "degree", "total"]].assign(**columns).reset_index(drop=True),
            f"unit string, degree long, {schema}",
        )

    def pulls(self, units: DataFrame, values: Sequence[Column]) -> pd.DataFrame:
        named = (value.alias(f"value_{number}") for number, value in enumerate(values))
        table = collect_rows(units.select("unit", *named)).set_index("unit")
        table, clusters = table.reindex(self.assigned["unit"]).fillna(0.0), self.assigned["cluster"]
        a, b, labels = self.dose_weights, self.exposure_weights, pd.factorize(clusters)[0]
        # A unit's pull is its leak with the roles of dose and exposure exchanged.
        for name in table:
            weighted = b.copy()
            weighted.data *= table[name].to_numpy()[rows_of(b)]
            table[name] = signed_leaks(weighted, a, labels)
        return table.groupby(clusters.to_numpy()).sum()
