"""The sums of one experiment's events, and how they are made in memory."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bipclust_spark.analysis.cluster_sums import ClusterSums, Floats
from bipclust_spark.analysis.events.cells import OUTSIDE, CellSums, ViewCells, tally
from bipclust_spark.analysis.events.draw import Draw
from bipclust_spark.analysis.events.units import (
    VIEWS,
    Functions,
    Units,
    fit_covariates,
    half_weight_at,
)
from bipclust_spark.randomization.law import Integers


@dataclass(frozen=True)
class EventSums:
    """All that `total` and its checks need. Its size does not depend on the log's."""

    draw: Draw
    units: Mapping[str, ClusterSums]  # By batch, for each of `Units.blocks`.
    coefficients: Floats  # Of the covariates.
    cells: CellSums

    @property
    def unit_count(self) -> float:
        return float(self.units["activity"].sizes.sum())

    @cached_property
    def views(self) -> Floats:
        """The number of views of each batch."""
        return self.units["activity"].totals(self.units["activity"].column(VIEWS))

    @cached_property
    def net_outcomes(self) -> Floats:
        """Batches × columns: the outcomes net of covariates, weighted by unit."""
        rates, count = self.units["rates"], len(self.coefficients)
        totals = rates.cross([rates.column(name) for name in rates.columns[1:]])[:, 0]
        return np.asarray(totals[:, count:] - totals[:, :count] @ self.coefficients)

    def observed(self, column: int) -> float:
        """The total of an outcome column over the assigned units."""
        return self._total(f"total {column}", "total")

    @cached_property
    def activity_gap(self) -> float:
        """How much busier the unit of a typical view is than the weights make it, in log views."""
        weighted = self._total("log views", "weighted") / self.cells.weighted[:, :, 0].sum()
        return float(self._total("log views", "all") / self.views.sum() - weighted)

    def _total(self, block: str, column: str) -> float:
        sums = self.units[block]
        return float(sums.totals(sums.column(column)).sum())


class Views:
    """A log in memory, laid out by cell once for any number of draws and outcomes.

    `unit` and `item` have a number from 0 for each view. `clusters` has each unit's cluster, or
    `OUTSIDE`; it may list units that have no view.
    """

    def __init__(self, unit: Integers, item: Integers, clusters: Integers) -> None:
        self._unit, self._clusters = unit, clusters
        width = clusters.max() + 2
        keys, self._cell = np.unique(item * width + clusters[unit] + 1, return_inverse=True)
        self._cell_item, self._cell_cluster = keys // width, keys % width - 1
        self._cell_views = np.bincount(self._cell).astype(float)
        self._views = np.bincount(unit, minlength=len(clusters)).astype(float)

    def sums(
        self, draw: Draw, outcomes: Sequence[Floats], covariates: Sequence[Floats] = ()
    ) -> EventSums:
        """Each of `outcomes` has a value for each view, and each of `covariates` for each unit."""
        unit, views, inside = self._unit, self._views, self._clusters != OUTSIDE
        totals = [np.bincount(unit, outcome, len(views)) for outcome in outcomes]
        half = half_weight_at(views[inside].sum(), int(np.count_nonzero(views[inside])))
        units = Units(views, totals, covariates, half, Functions(np.minimum, np.log1p))
        batch = draw.batch[self._clusters[inside]]
        unit_sums = {
            key: ClusterSums.of_units(batch, {name: block[name][inside] for name in block})
            for key, block in units.blocks().items()
        }
        weight, fitted = units.view_weight()[unit], fit_covariates(unit_sums, draw)
        net = [
            np.bincount(self._cell, outcome - units.prediction(coefficients)[unit])
            for outcome, coefficients in zip(outcomes, fitted.T, strict=True)
        ]
        cells = ViewCells(
            self._cell_item,
            self._cell_cluster,
            self._cell_views,
            np.bincount(self._cell, weight).astype(float),
            np.column_stack(net),
        )
        return EventSums(draw, unit_sums, fitted, tally(cells, draw))
