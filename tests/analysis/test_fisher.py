from itertools import combinations

import numpy as np
import pytest
from dense_statistics import uneven_labels

from bipclust_spark.analysis import fisher as randomization
from bipclust_spark.analysis.cluster_sums import DENOMINATOR, OUTCOME, ClusterSums
from bipclust_spark.analysis.estimators.base import Trial
from bipclust_spark.analysis.fisher import randomization_test

RNG = np.random.default_rng(0)
LABELS = uneven_labels(RNG, 10)
X, ORDERS = RNG.normal(size=len(LABELS)), RNG.integers(1, 5, len(LABELS))
Y = RNG.lognormal(size=len(LABELS)) + X
ARMS = np.array([1, 1, 1, 1, 1, 0, 0, 0, 2, 2])


def enumerated(y, denominators):
    def difference(treated):
        first = np.isin(LABELS, treated)
        sides = first, ~first & (LABELS < 8)
        return abs(np.subtract(*(y[side].sum() / denominators[side].sum() for side in sides)))

    return np.mean([difference(c) >= difference(range(5)) for c in combinations(range(8), 5)])


def trial(y=Y, **columns):
    return Trial(ClusterSums.of_units(LABELS, {OUTCOME: y, **columns}), ARMS, 0)


def test_few_clusters_are_enumerated_with_other_arms_left_alone():
    assert randomization_test(trial(), 1) == (enumerated(Y, np.ones(len(Y))), True)


def test_a_ratio_is_recomputed_for_each_split():
    assert randomization_test(trial(**{DENOMINATOR: ORDERS}), 1).p_value == enumerated(Y, ORDERS)


def test_covariates_are_fitted_without_the_arms():
    residuals = Y - np.polyval(np.polyfit(X, Y, 1), X)
    assert randomization_test(trial(x=X), 1, ["x"]).p_value == enumerated(
        residuals, np.ones(len(Y))
    )


def test_sampled_splits_come_near_the_exact_p_value(monkeypatch):
    exact = randomization_test(trial(), 1).p_value
    monkeypatch.setattr(randomization, "MOST_ENUMERATED", 1)
    assert randomization_test(trial(), 1) == (pytest.approx(exact, abs=0.015), False)


def test_a_sampled_p_value_is_never_zero():
    arms = np.arange(60) % 2
    sharp = Trial(ClusterSums.of_units(range(60), {OUTCOME: arms}), arms, 0)
    assert randomization_test(sharp, 1).p_value == 1 / 10_000


@pytest.mark.parametrize("y", [np.full(len(Y), 0.1), 0.3 * X])
def test_an_outcome_with_nothing_left_to_explain_has_p_one(y):
    assert randomization_test(trial(y, x=X), 1, ["x"]).p_value == 1
