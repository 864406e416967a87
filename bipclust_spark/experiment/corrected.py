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
from typing import Any

import numpy as np

from bipclust_spark.experiment.estimators import NO_RATIO, Effect, NotEstimable, Trial
from bipclust_spark.experiment.regression import fit, residual
from bipclust_spark.experiment.sums import ONE, Term
from bipclust_spark.kernels.shares import Values

_ACTIVITY, _REACH, _ACTIVE_REACH = "activity", "reach", "activity x reach"
_TRAITS = (ONE, _ACTIVITY, _REACH, _ACTIVE_REACH)
# Exposure must vary by this much of its range, or the line is drawn out 100 times beyond the data.
_LEAST_SPREAD = 0.01


def exposure_columns(
    set_by: Mapping[Any, Values], reach: Values, activity: Values
) -> dict[str, Values]:
    """The columns that `corrected` needs among the sums. `set_by` has x for each treatment."""
    columns = {_ACTIVITY: activity, _REACH: reach, _ACTIVE_REACH: activity * reach}
    for arm, exposure in set_by.items():
        columns.update(zip(_slopes(arm), (exposure, activity * exposure), strict=True))
    return columns


def corrected(trial: Trial, arm: Any, covariates: Sequence[str] = ()) -> Effect:
    """All units in `arm` against all in control. `interference` is the part due to γ."""
    trial.require(arm)
    if trial.is_ratio:
        raise NotEstimable(NO_RATIO)
    sums, treatments = trial.sums, trial.treatments
    traits = [sums.column(name) for name in _TRAITS]
    means = np.array([sums.mean(trait) for trait in traits])
    direct = [trait * (trial.arms == each)[:, None] for each in treatments for trait in traits]
    indirect = [sums.column(name) for each in treatments for name in _slopes(each)]
    _require_spread(trial, arm, [*traits, *direct])

    adjusters = [sums.centred(name) for name in covariates]
    model = fit(sums, [*traits, *direct, *indirect, *adjusters], trial.outcome())
    chosen = np.equal(np.arange(len(treatments)), treatments.index(arm))
    # Each regressor's mean when all units are in `arm`, and which part of the model it is in.
    at_launch = np.concatenate(
        [means, np.kron(chosen, means), np.kron(chosen, means[-2:]), np.zeros(len(adjusters))]
    )
    part = np.repeat(list("αβγα"), [len(traits), len(direct), len(indirect), len(adjusters)])
    total, interference = at_launch * (part != "α"), at_launch * (part == "γ")
    if not (model.determines(total) and model.determines(interference)):
        raise NotEstimable(
            "There are too few distinct exposures to tell their effect from the arm's."
        )
    effect = trial.effect(model, total, at_launch - total)
    return effect._replace(interference=model.estimate(interference))


def _slopes(arm: Any) -> tuple[str, str]:
    return f"exposure to {arm}", f"activity x exposure to {arm}"


def _require_spread(trial: Trial, arm: Any, known: list[Term]) -> None:
    sums = trial.sums
    exposure = sums.column(_slopes(arm)[0])
    spread = np.sqrt(sums.variance(residual(sums, known, exposure)))
    if spread <= _LEAST_SPREAD * sums.mean(sums.column(_REACH)):
        raise NotEstimable(
            "Exposure hardly varies between units of one arm, so its effect can't be estimated."
        )
