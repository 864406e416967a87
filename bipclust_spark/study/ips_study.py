"""The study of the IPS estimator in Appendix B, under Bernoulli randomization of the clusters."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bipclust_spark.analysis.cluster_sums import OUTCOME, ClusterSums
from bipclust_spark.analysis.estimators.ips import WEIGHT, ips, ips_weights, is_pure
from bipclust_spark.study.outcome_models import Outcomes
from bipclust_spark.study.simulation import Simulation


class IpsSimulation(NamedTuple):
    """The simulated estimates, beside the standard deviation that the paper's formula gives."""

    estimates: np.ndarray
    formula_sd: float
    least_propensity: float
    draws_with_a_pure_unit: int


def simulate_ips(
    simulation: Simulation, labels: np.ndarray, outcomes: Outcomes, delta: float, draws: int
) -> IpsSimulation:
    """Simulate the IPS estimate, for about twenty clusters at most."""
    clusters = int(labels.max()) + 1
    # fold[i, c] is the part of unit i's exposure that cluster c determines.
    fold = simulation.exposure(np.eye(clusters)[labels])
    hits = pure_assignments(fold, labels, delta)
    rng = np.random.default_rng([simulation.seed, 2])
    estimates: list[float] = []
    informative = 0
    while len(estimates) < draws:
        treated = rng.random(clusters) < 0.5
        if treated.all() or not treated.any():
            continue  # With only one arm there is nothing to compare.
        arms = np.where(treated, 1.0, -1.0)
        z, e = arms[labels], fold @ arms
        # `ips_weights` adds the realized assignment to both counts, so it is left out here.
        weights = ips_weights(is_pure(abs(e - z) / 2, delta), hits - 1, 2**clusters - 1)
        informative += bool(weights.any())
        sums = ClusterSums.of_units(labels, {OUTCOME: outcomes(z, e, rng), WEIGHT: weights})
        estimates.append(ips(sums, treated, ~treated).value)
    propensity = hits / 2**clusters
    formula_sd = _formula_sd(outcomes, propensity, rng)
    return IpsSimulation(np.array(estimates), formula_sd, float(propensity.min()), informative)


def pure_assignments(fold: np.ndarray, labels: np.ndarray, delta: float) -> np.ndarray:
    """For each unit, the number of the 2^K assignments in which it is treated and purely exposed.

    By symmetry, it is a purely exposed control in as many. The paper samples assignments, but no
    sample resolves propensities near 2^-20. A unit's exposure is pure if the clusters in the other
    arm determine less than Δ/2 of it. Such subsets of clusters are counted by meeting in the
    middle: the subset sums of each half of the clusters are listed, and the two lists are matched.
    """
    hits = np.empty(len(labels), dtype=np.int64)
    for unit, own in enumerate(labels):
        first, second = map(_subset_sums, np.array_split(np.delete(fold[unit], own), 2))
        hits[unit] = np.searchsorted(np.sort(first), delta / 2 - second).sum()
    return hits


def _subset_sums(values: np.ndarray) -> np.ndarray:
    members = np.arange(2 ** len(values))[:, None] >> np.arange(len(values)) & 1
    return np.asarray(members @ values)


def _formula_sd(outcomes: Outcomes, propensity: np.ndarray, rng: np.random.Generator) -> float:
    """The root of Equation (6), Σ_i (Y_i(1)² + Y_i(-1)²) / (P_i N²). It ignores covariances."""
    z = np.ones(len(propensity))
    squares = outcomes(z, z, rng) ** 2 + outcomes(-z, -z, rng) ** 2
    return float(np.sqrt(np.sum(squares / propensity)) / len(z))
