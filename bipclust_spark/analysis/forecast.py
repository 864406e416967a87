"""The covariate that CUPED makes for itself from dated rows: a forecast of each unit's outcome.

A unit's past is summed with weights that halve at five speeds, and each sum also enters by its
square root. One regression over all units, without the arms, makes these into a forecast. CUPED
then fits the forecast's slope between clusters, since that is where the noise of a cluster
experiment lies. This costs one degree of freedom, and the randomization test stays exact.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bipclust_spark.analysis.cluster_sums import OUTCOME, ClusterSums, Floats
from bipclust_spark.analysis.regression import fit

# As shares of the period that the rows span. The middle sum is the unit's level of activity.
HALF_LIVES = (1 / 64, 1 / 16, 1 / 4, 1.0, 4.0)
MIDDLE = len(HALF_LIVES) // 2


def decay(age: Any, span: float, half_life: float) -> Any:
    """The weight of a row of this `age`, in a period of length `span`. It takes columns too."""
    return 0.5 ** (age / ((span or 1.0) * half_life))


def features(sums: Sequence[Any], maximum: Callable[[Any, float], Any] = np.maximum) -> list[Any]:
    """The decayed sums of one column, and the square roots of their positive parts."""
    return [*sums, *(maximum(value, 0.0) ** 0.5 for value in sums)]


def regression_columns(
    regressors: Sequence[Any], outcome: Any, activity: Any, mean_activity: float
) -> dict[str, Any]:
    """The columns of a weighted regression of `outcome` on an intercept and `regressors`.

    The variance of a sum grows with its size, so each unit is weighted by one over its activity
    plus the mean activity. Otherwise a few very large buyers would decide the fit.
    """
    scale = (activity / (mean_activity or 1.0) + 1) ** -0.5
    scaled = {f"x{number}": value * scale for number, value in enumerate(regressors)}
    return {"intercept": scale, **scaled, OUTCOME: outcome * scale}


def slopes(sums: ClusterSums) -> Floats:
    """The coefficient of each regressor, from the sums of `regression_columns`."""
    *regressors, outcome = map(sums.column, sums.columns[1:])
    return np.asarray(fit(sums, regressors, outcome).coefficients[1:])
