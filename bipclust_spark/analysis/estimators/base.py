"""The difference in means and CUPED: regressions of the outcome on the arms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bipclust_spark.analysis.cluster_sums import DENOMINATOR, OUTCOME, ClusterSums, Floats, Term
from bipclust_spark.analysis.regression import Estimate, Fit, fit, residual
from bipclust_spark.randomization.arms import CONTROL

NO_RATIO = "Not available for a ratio: analyze its two columns as metrics."


class NotEstimable(Exception):
    """The data cannot give this estimate. The message says why, and becomes the row's note."""


class Effect(NamedTuple):
    """An arm against control."""

    estimate: Estimate
    baseline: float | None = None  # the mean under control
    lift: Estimate | None = None  # estimate / |baseline|
    interference: Estimate | None = None  # the part of the estimate that passes through items
    p_model: float | None = None  # small if the data contradict the estimator's assumptions


@dataclass(frozen=True)
class Trial:
    """One metric's cluster sums and the arm of each cluster.

    The metric is the mean of OUTCOME, or its ratio to the mean of DENOMINATOR if the sums have one.
    """

    sums: ClusterSums
    arms: NDArray[Any]
    control: Any = CONTROL

    @property
    def is_ratio(self) -> bool:
        return DENOMINATOR in self.sums.columns

    @property
    def treatments(self) -> list[Any]:
        return sorted(set(self.arms) - {self.control})

    @property
    def denominators(self) -> Floats:
        """What each cluster adds to the metric's denominator."""
        return self.sums.totals(self.sums.column(DENOMINATOR)) if self.is_ratio else self.sums.sizes

    def within(self, arm: Any, term: Term) -> Term:
        """`term` in the clusters of `arm`, and 0 elsewhere."""
        return np.asarray(term * (self.arms == arm)[:, None])

    def arm_terms(self) -> list[Term]:
        """The intercept, then one indicator a treatment."""
        one = self.sums.constant(1.0)
        return [one, *(self.within(arm, one) for arm in self.treatments)]

    def outcome(self) -> Term:
        """The term to regress. A ratio R is linearized in each arm: R + (y - R d) / mean(d)."""
        sums = self.sums
        if not self.is_ratio:
            return sums.shifted(OUTCOME)
        top, bottom = sums.column(OUTCOME), sums.column(DENOMINATOR)
        term = sums.constant(0.0)
        for arm in set(self.arms):
            own = self.arms == arm
            if total := self.denominators[own].sum():
                ratio = sums.totals(top)[own].sum() / total
                deviation = (top - ratio * bottom) * sums.sizes[own].sum() / total
                term[own] = (sums.constant(ratio) + deviation)[own]
        return term

    def null_residual(self, covariates: Sequence[str] = ()) -> Term:
        """What the pooled metric and the covariates leave of the outcome, blind to the arms."""
        sums = self.sums
        outcome = sums.shifted(OUTCOME)
        if self.is_ratio:
            top, bottom = sums.column(OUTCOME), sums.column(DENOMINATOR)
            outcome = top - sums.mean(top) / (sums.mean(bottom) or np.inf) * bottom
        return residual(sums, [sums.constant(1.0), *map(sums.centred, covariates)], outcome)

    def require(self, arm: Any) -> None:
        """Refuse to compare an arm with control if either has no value of the metric."""
        for name in (arm, self.control):
            if not self.sums.sizes[self.arms == name].sum():
                raise NotEstimable(f"No unit of the arm {name!r} has an outcome.")
            if not self.denominators[self.arms == name].sum():
                raise NotEstimable(f"The denominator adds up to 0 in the arm {name!r}.")

    def effect(self, model: Fit, contrast: Floats, baseline: Floats) -> Effect:
        """Read an effect and its relative lift (by the delta method) from a fit of `outcome`."""
        estimate = model.estimate(contrast)
        shift = 0.0 if self.is_ratio else self.sums.shift(OUTCOME)
        level = model.clean(float(baseline @ model.coefficients) + shift)
        if not level:
            return Effect(estimate, level)
        error = model.estimate(contrast - estimate.value / level * baseline)
        std_error = error.std_error and error.std_error / abs(level)
        return Effect(estimate, level, Estimate(estimate.value / abs(level), std_error, error.df))


def dim(trial: Trial, arm: Any) -> Effect:
    """The mean over the units of `arm`, less the mean over the units of control."""
    return cuped(trial, arm, ())


def cuped(trial: Trial, arm: Any, covariates: Sequence[str]) -> Effect:
    """The difference in means after taking out what pre-period covariates predict.

    The slopes are fitted along with the arms, so the error accounts for estimating them.
    """
    trial.require(arm)
    regressors = [*trial.arm_terms(), *map(trial.sums.centred, covariates)]
    model = fit(trial.sums, regressors, trial.outcome())
    picks = np.eye(len(regressors))
    contrast = picks[1 + trial.treatments.index(arm)]
    if not model.determines(contrast):
        raise NotEstimable("The covariates give away the arm, as if measured too late.")
    return trial.effect(model, contrast, picks[0])
