"""Each day's estimate and interval for one metric and arm, and whether the effect drifts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from bipclust_spark.analysis.estimators.difference import cuped
from bipclust_spark.analysis.fisher import (
    NullDistribution,
    Redraws,
    null_distribution,
    shared_redraws,
)
from bipclust_spark.analysis.heterogeneity import p_common_effect
from bipclust_spark.analysis.regression import Estimate
from bipclust_spark.analysis.timeline.spending import budgets, daily_levels
from bipclust_spark.analysis.trial import Comparison, NotEstimable, Trial

_FEWEST_DAYS_FOR_DRIFT = 4


class Look(NamedTuple):
    """One day. It has no interval if no redraw could be rejected at its `level`."""

    estimate: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None
    level: float = 0.0

    @property
    def shows_effect(self) -> bool:
        """Whether the interval excludes 0."""
        return (self.ci_low or 0.0) > 0 or (self.ci_high or 0.0) < 0


class _Day(NamedTuple):
    comparison: Comparison
    null: NullDistribution


class Looks:
    """`arm` against control in `trials`, which hold all data up to each day so far."""

    def __init__(
        self, trials: Sequence[Trial], arm: Any, covariates: Sequence[str] = (), seed: int = 0
    ) -> None:
        redraws = shared_redraws(trials[0], arm, seed)
        self._days = [_day(trial, arm, covariates, redraws) for trial in trials]

    def intervals(self, planned_days: int, alpha: float) -> list[Look]:
        """A look for each day. The chance that any of the intervals misses is `alpha`."""
        nulls = [None if day is None else day.null for day in self._days]
        levels = daily_levels(nulls, budgets(planned_days, alpha))
        return [
            Look() if day is None else _look(day.comparison.estimate, day.null, float(level))
            for day, level in zip(self._days, levels, strict=True)
        ]

    def p_steady(self, accumulates: bool) -> float | None:
        """Test that the effect on the latest day is what the first half of the days foretold.

        A steady effect may be a constant lift, or a constant amount: for each day if the metric
        `accumulates`, and else in all. The p-value is that of the reading which fits better.
        """
        days, half = len(self._days), len(self._days) // 2
        early, late = self._days[half - 1], self._days[-1]
        if days < _FEWEST_DAYS_FOR_DRIFT or early is None or late is None:
            return None
        readings = [(float(half), float(days)) if accumulates else (1.0, 1.0)]
        if early.comparison.baseline and late.comparison.baseline:
            readings.append((early.comparison.baseline, late.comparison.baseline))
        p_values = (p_common_effect([early.null, late.null], scales) for scales in readings)
        return max((p for p in p_values if p is not None), default=None)


def _day(trial: Trial, arm: Any, covariates: Sequence[str], redraws: Redraws) -> _Day | None:
    try:
        comparison = cuped(trial, arm, covariates)
    except NotEstimable:
        return None
    return _Day(comparison, null_distribution(trial, arm, covariates, redraws=redraws))


def _look(estimate: Estimate, null: NullDistribution, level: float) -> Look:
    """As the headline's, the interval spans the randomization interval and the t interval."""
    exact = null.interval(level)
    low, high = (None, None) if exact is None else estimate.interval(level)
    if exact is None or low is None or high is None:
        return Look(estimate.value, level=level)
    # Redraws that tie put an end at 0, where rounding error must not decide the test.
    ends = [*exact, low, high, *([0.0] if null.p_value() > level + 1e-12 else [])]
    return Look(estimate.value, min(ends), max(ends), level)
