"""What `total` computes from each unit's totals, for arrays and Spark's columns alike."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bipclust_spark.analysis.cluster_sums import ClusterSums, Floats
from bipclust_spark.analysis.events.draw import Draw

Values = Any  # An array with a value for each unit, or a column of Spark.

VIEWS, WEIGHT = "views", "root of weight"
SHAPES = 3
# No unit weighs more than this share of the views, or this multiple of the mean if that is more.
_LARGEST_SHARE, _LEAST_MULTIPLE = 0.001, 2
# Among fewer batches, slopes are fitted within them, so that they can't fit the clusters' noise.
_MANY_BATCHES = 100


class Functions(NamedTuple):
    """The functions beyond arithmetic that the formulas need."""

    least: Callable[[Values, float], Values]
    log1p: Callable[[Values], Values]


def half_weight_at(views: float, active_units: float) -> float:
    """The number of views at which each of a unit's views counts half.

    A unit's views share its habits, so a bot or a wholesaler would otherwise add much noise and
    little evidence. The weights depend on no outcome, and tend to 1 as a log gains units.
    """
    return max(_LARGEST_SHARE * views, _LEAST_MULTIPLE * views / active_units)


@dataclass(frozen=True)
class Units:
    """Each unit's number of views, its total of each outcome column, and its covariates."""

    views: Values
    outcomes: Sequence[Values]
    covariates: Sequence[Values]
    half_weight_at: float
    functions: Functions

    def view_weight(self) -> Values:
        """The weight of each of the unit's views in the direct part; see `direct`."""
        return 1 / (1 + self.views / self.half_weight_at)

    def features(self) -> list[Values]:
        """What may predict the outcome of a view. A covariate may be a rate or a total."""
        per_view = [covariate / self._divisor() for covariate in self.covariates]
        return [self.functions.log1p(self.views), *self.covariates, *per_view]

    def prediction(self, coefficients: Floats) -> Values:
        """The outcome of one of the unit's views, from a column of `fit_covariates`."""
        intercept, *slopes = map(float, coefficients)
        terms = (feature * slope for feature, slope in zip(self.features(), slopes, strict=True))
        return sum(terms, intercept)

    def blocks(self) -> dict[str, dict[str, Values]]:
        """The columns whose cluster sums are needed, in groups that are multiplied together."""
        root = (self.views * self.view_weight()) ** 0.5
        per_view = [*self.features(), *(total / self._divisor() for total in self.outcomes)]
        logs = self.functions.log1p(self.views)
        blocks = {
            "rates": {WEIGHT: root} | {f"v{n}": root * value for n, value in enumerate(per_view)},
            "activity": {VIEWS: self.views} | self._activity(),
            "log views": {"all": self.views * logs, "weighted": root * root * logs},
        }
        return blocks | {f"total {n}": {"total": total} for n, total in enumerate(self.outcomes)}

    def _activity(self) -> dict[str, Values]:
        """Bounded or logarithmic transforms of the view count, and their slopes in lost views."""
        least, log1p = self.functions
        views, fewer = self.views, self.views - least(self.views, 1.0)
        shapes = [lambda n: least(n, 1.0), lambda n: least(n, 2.0), log1p]
        columns = {f"shape {n}": shape(views) for n, shape in enumerate(shapes)}
        columns |= {f"fall {n}": views * (f(views) - f(fewer)) for n, f in enumerate(shapes)}
        return columns

    def _divisor(self) -> Values:
        """The views, or 1 for a unit with none."""
        return self.views + 1 - self.functions.least(self.views, 1.0)


def fit_covariates(sums: Mapping[str, ClusterSums], draw: Draw) -> Floats:
    """(1 + features) × outcome columns: the weighted regression of a view's outcome on features.

    The slopes come from differences within an arm, so they take up none of the treatment's effect.
    """
    rates, outcomes = sums["rates"], sum(key.startswith("total") for key in sums)
    cross = rates.cross([rates.column(name) for name in rates.columns[1:]])
    groups = cross
    if draw.batches >= _MANY_BATCHES:
        groups = np.array([cross[draw.law.arms == arm].sum(axis=0) for arm in set(draw.law.arms)])
    groups = groups[groups[:, 0, 0] > 0]
    within = (groups - groups[:, :, :1] * groups[:, :1, :] / groups[:, :1, :1]).sum(axis=0)

    x, y, whole = slice(1, -outcomes), slice(-outcomes, None), cross.sum(axis=0)
    # On this scale, a feature that varies only by rounding has an eigenvalue of about 1e-16.
    scale = np.sqrt(np.where(np.diag(whole)[x] > 0, np.diag(whole)[x], 1.0))[:, None]
    values, vectors = np.linalg.eigh(within[x, x] / (scale * scale.T))
    basis = vectors[:, values > 1e-11] / np.sqrt(values[values > 1e-11]) / scale
    slopes = basis @ basis.T @ within[x, y]
    means = whole[0] / whole[0, 0]
    return np.vstack([means[y] - means[x] @ slopes, slopes])
