"""The exposure-corrected estimate: the effect of treating every unit, if outcomes are linear.

    Y = α + β T + γ x + noise

T marks the arm and x is the part of a unit's exposure that this arm sets. Treating everybody takes
x from 0 to the unit's reach, the part that any arm sets. So the total effect is β + γ reach.

Least squares alone would learn γ mostly from light users, whose exposure varies most. So α, β and
γ are each linear in a unit's activity, log(1 + degree), and the effect is averaged over all units.
α and β also depend on the reach, since only its split between the arms is random.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from bipclust_spark.analysis.cluster_sums import ONE, Term
from bipclust_spark.analysis.estimators.base import Estimator
from bipclust_spark.analysis.regression import fit, residual
from bipclust_spark.analysis.trial import NO_RATIO, Comparison, NotEstimable, Trial
from bipclust_spark.graph.model import Values

if TYPE_CHECKING:
    from pyspark.sql import Column

    from bipclust_spark.analysis.evidence import Evidence

_ACTIVITY, _REACH, _ACTIVE_REACH, _LEAK = "activity", "reach", "activity x reach", "leak"
_TRAITS = (ONE, _ACTIVITY, _REACH, _ACTIVE_REACH)
# Exposure must vary by this much of its range, or the line is drawn out 100 times beyond the data.
_LEAST_SPREAD = 0.01
# A model that leaves less of the outcome's variance than this fits it but for rounding.
_PERFECT_FIT = 1e-10


@dataclass(frozen=True)
class ExposureCorrected(Estimator):
    name = "exposure"
    title = "Exposure-corrected"
    assumption = (
        "The exposure-corrected estimate is the effect of treating everybody, but only if "
        "outcomes are linear in the exposure that this log gives."
    )

    covariates: Mapping[str, Column]
    exposures: Mapping[str, Column]

    @classmethod
    def given(cls, evidence: Evidence) -> Estimator | None:
        exposed = evidence.exposed
        return cls(evidence.observed.adjusters, exposed.columns) if exposed else None

    def columns(self) -> Mapping[str, Column]:
        return {**self.covariates, **self.exposures}

    def estimate(self, trial: Trial, arm: Any) -> Comparison:
        return corrected(trial, arm, list(self.covariates))


def exposure_columns(
    set_by: Mapping[Any, Values], reach: Values, activity: Values, leak: Values
) -> dict[str, Values]:
    """The columns that `corrected` needs among the sums. `set_by` has x for each treatment."""
    columns = {_ACTIVITY: activity, _REACH: reach, _ACTIVE_REACH: activity * reach, _LEAK: leak}
    for arm, x in set_by.items():
        columns.update(zip(_names(arm), (x, activity * x, x * x), strict=True))
    return columns


def corrected(trial: Trial, arm: Any, covariates: Sequence[str] = ()) -> Comparison:
    """All units in `arm` against all in control. `interference` is the part due to γ."""
    trial.require(arm)
    if trial.is_ratio:
        raise NotEstimable(NO_RATIO)
    sums, treatments = trial.sums, trial.treatments
    traits = [sums.column(name) for name in _TRAITS]
    direct = [trial.within(each, trait) for each in treatments for trait in traits]
    indirect = [sums.column(name) for each in treatments for name in _names(each)[:2]]
    adjusters = [sums.centred(name) for name in covariates]
    _require_spread(trial, arm, [*traits, *direct])
    regressors = [*traits, *direct, *indirect, *adjusters]
    model = fit(sums, regressors, trial.outcome())

    # Each regressor's mean when all units are in `arm`, and which part of the model it is in.
    means = np.array([sums.mean(trait) for trait in traits])
    chosen = np.arange(len(treatments)) == treatments.index(arm)
    at_launch = np.concatenate(
        [means, np.kron(chosen, means), np.kron(chosen, means[-2:]), np.zeros(len(adjusters))]
    )
    part = np.repeat(list("αβγα"), [len(traits), len(direct), len(indirect), len(adjusters)])
    total, interference = at_launch * (part != "α"), at_launch * (part == "γ")
    if not (model.is_estimable(total) and model.is_estimable(interference)):
        raise NotEstimable("Too few exposures are distinct to tell their effect from the arm's.")
    return trial.comparison(model, total, at_launch - total)._replace(
        interference=model.estimate(interference), p_model=_test_model(trial, arm, regressors)
    )


def _names(arm: Any) -> tuple[str, str, str]:
    return f"exposure to {arm}", f"activity x exposure to {arm}", f"square of exposure to {arm}"


def _require_spread(trial: Trial, arm: Any, known: list[Term]) -> None:
    sums = trial.sums
    spread = np.sqrt(sums.variance(residual(sums, known, sums.column(_names(arm)[0]))))
    if spread <= _LEAST_SPREAD * sums.mean(sums.column(_REACH)):
        raise NotEstimable(
            "Exposure hardly varies between units of one arm, so its effect can't be estimated."
        )


def _test_model(trial: Trial, arm: Any, regressors: list[Term]) -> float | None:
    """A p-value for the model, from what it says can't matter (Bonferroni over three tests).

    Those are a bend in x, in either arm, and a direct effect that goes with a unit's leak, which
    the model would mistake for interference.
    """
    sums, outcome = trial.sums, trial.outcome()
    if sums.variance(residual(sums, regressors, outcome)) <= _PERFECT_FIT * sums.variance(outcome):
        return None
    x, _, square = map(sums.column, _names(arm))
    leak = sums.column(_LEAK)
    bends = [[trial.within(each, x), trial.within(each, square)] for each in (arm, trial.control)]
    p_values = []
    for added in (*bends, [leak, trial.within(arm, leak)]):
        model = fit(sums, [*regressors, *added], outcome)
        last = np.eye(len(regressors) + len(added))[-1]
        if model.is_estimable(last) and (p_value := model.estimate(last).p_value) is not None:
            p_values.append(p_value)
    return min(1.0, len(p_values) * min(p_values)) if p_values else None
