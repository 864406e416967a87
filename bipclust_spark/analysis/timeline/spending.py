"""Spend α over the days of a test, on the randomization distribution.

Lan and DeMets (1983) choose each look's boundary so that the chance of having crossed any boundary
so far stays within a budget that grows to α. They take the looks to be a Brownian motion, as when
new units keep arriving. Here the same clusters are seen again each day, so that chance is counted
instead, among redraws of the arms that are the same on all days.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from bipclust_spark.analysis.cluster_sums import Floats
from bipclust_spark.analysis.fisher import NullDistribution

# The share of α that the days before the last may spend.
_INTERIM = 0.5


def budgets(days: int, alpha: float) -> Floats:
    """How much of `alpha` may be spent up to each day: half evenly, and the rest on the last.

    The last day is thus tested at no less than α / 2, however the days are correlated.
    """
    return np.append(alpha * _INTERIM * np.arange(1, days) / max(days - 1, 1), alpha)


def daily_levels(nulls: Sequence[NullDistribution | None], spendable: Floats) -> Floats:
    """The level of each day's test. A day that has no distribution spends nothing.

    The differences as they are make the test of no effect exact. But a large effect would make
    the days look more alike than their noise is, so the count is repeated with the estimated
    effect taken out, and the lower level holds.
    """
    if_none = (None if null is None else null.p_values(0.0) for null in nulls)
    if_estimated = (None if null is None else null.p_values(null.estimate) for null in nulls)
    return np.minimum(spend(if_none, spendable), spend(if_estimated, spendable))


def spend(p_values: Iterable[Floats | None], spendable: Floats) -> Floats:
    """The highest level for each day at which the redraws rejected so far are within its budget.

    `p_values` has, for each day, the p-value that each redraw would have had.
    """
    levels, rejected = [], np.zeros(0, dtype=bool)
    for values, budget in zip(p_values, spendable, strict=False):
        if values is None:
            levels.append(0.0)
            continue
        rejected = rejected if len(rejected) else np.zeros(len(values), dtype=bool)
        room = math.floor(budget * len(values) + 1e-9) - int(rejected.sum())
        too_high = np.partition(values[~rejected], room)[room]
        # P-values are whole multiples of one over the redraws, or of a little more.
        levels.append(np.clip(too_high - 1 / len(values), 0.0, budget))
        rejected |= values < min(too_high, budget + 1e-12)
    return np.array(levels)
