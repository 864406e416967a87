"""The difference in means, which is the paper's estimator, and CUPED, which adds covariates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from bipclust_spark.analysis.estimators.base import Estimator
from bipclust_spark.analysis.fisher import RandomizationTest, randomization_test
from bipclust_spark.analysis.regression import fit
from bipclust_spark.analysis.stratified import stratified_difference
from bipclust_spark.analysis.trial import Comparison, NotEstimable, Trial

if TYPE_CHECKING:
    from pyspark.sql import Column

    from bipclust_spark.analysis.evidence import Evidence


def dim(trial: Trial, arm: Any) -> Comparison:
    """The mean over the units of `arm`, less the mean over the units of control."""
    return cuped(trial, arm, ())


def cuped(trial: Trial, arm: Any, covariates: Sequence[str]) -> Comparison:
    """The difference in means after taking out what pre-period covariates predict.

    The slopes are fitted along with the arms, so the error accounts for estimating them. With
    strata, the outcomes are adjusted by the same slopes and then compared within each stratum.
    """
    trial.require(arm)
    arms, centred = trial.arm_terms(), trial.covariate_terms(covariates)
    model = fit(trial.sums, [*arms, *centred], trial.outcome())
    picks = np.eye(len(arms) + len(centred))
    contrast = picks[1 + trial.treatments.index(arm)]
    if not model.is_estimable(contrast):
        raise NotEstimable(
            "The covariates are collinear with the treatment. Were they measured after assignment?"
        )
    if not trial.randomization.is_stratified:
        return trial.comparison(model, contrast, picks[0])
    slopes = model.coefficients[len(arms) :]
    predicted = sum(slope * term for slope, term in zip(slopes, centred, strict=True))
    return stratified_difference(trial, arm, trial.outcome() - predicted, model.clean)


@dataclass(frozen=True)
class DifferenceInMeans(Estimator):
    name = "dim"
    title = "Difference in means"
    assumption = "The difference in means compares the arms as they ran; interference can bias it."

    covariates: Mapping[str, Column] = field(default_factory=dict)

    @classmethod
    def given(cls, evidence: Evidence) -> Estimator | None:
        return cls()

    def columns(self, metric: str) -> Mapping[str, Column]:
        return self.covariates

    def estimate(self, trial: Trial, arm: Any) -> Comparison:
        return cuped(trial, arm, list(self.covariates))

    def randomization_test(
        self, trial: Trial, arm: Any, alpha: float, seed: int
    ) -> RandomizationTest:
        return randomization_test(trial, arm, list(self.covariates), seed, alpha)


class Cuped(DifferenceInMeans):
    name = "cuped"
    title = "CUPED"
    assumption = "CUPED is the same comparison with the noise that covariates predict taken out."

    @classmethod
    def given(cls, evidence: Evidence) -> Estimator | None:
        return cls(evidence.observed.adjusters) if evidence.observed.adjusters else None
