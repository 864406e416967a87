"""Run one design's experiment many times on a graph, and record how far its estimates miss."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bipclust_spark.analysis.cluster_sums import OUTCOME, ClusterSums
from bipclust_spark.analysis.estimators.difference import dim
from bipclust_spark.analysis.trial import Trial
from bipclust_spark.clustering.kernels.partition import partition
from bipclust_spark.clustering.kernels.rivals import exposure_design
from bipclust_spark.clustering.kernels.rivals.designs import RIVALS
from bipclust_spark.graph.model import shares, unit_leaks
from bipclust_spark.study.outcome_models import Outcomes

DESIGNS = ("leak", *RIVALS)
MAX_RATIO = 1.1  # the paper's limit on imbalance (Appendix H)


class Run(NamedTuple):
    """The simulation of one clustering. `errors` has each draw's estimate minus the `effect`."""

    errors: np.ndarray
    effect: float
    clusters: int
    leak: float


def clusterings(
    weights: sp.csr_array, design: str, clusters: int, effort: str, seed: int
) -> list[np.ndarray]:
    """What a design proposes: one clustering, or for EXPOSURE-DESIGN one for each tuning."""
    if design == "leak":
        return [partition(weights, clusters, effort, seed, max_ratio=MAX_RATIO)]
    if design == "exposure-design":
        return exposure_design.candidates(weights, effort=effort, seed=seed)
    return [RIVALS[design](weights, clusters, effort=effort, seed=seed, max_ratio=MAX_RATIO)]


class Simulation:
    """A graph on which experiments are drawn `draws` times, with half of the clusters treated."""

    def __init__(self, weights: sp.csr_array, draws: int, seed: int) -> None:
        self.draws, self.seed = draws, seed
        self._dose_weights, self._exposure_weights = shares(weights)
        self._dose_weights_by_item = self._dose_weights.T
        self._isolated = np.diff(weights.indptr) == 0

    def exposure(self, z: np.ndarray) -> np.ndarray:
        """The exposures e = Cz (Lemma F.3), for one assignment z or for each column of a matrix.

        The exposure of a unit without edges is its own arm.
        """
        e = self._exposure_weights @ (self._dose_weights_by_item @ z)
        e[self._isolated] = z[self._isolated]
        return np.asarray(e)

    def effect(self, outcomes: Outcomes) -> float:
        """The total effect τ: the mean outcome with all units treated, minus that with none."""
        means = []
        for arm in (1.0, -1.0):
            rng = np.random.default_rng(self.seed)  # Common random numbers cancel the noise.
            z = np.full(len(self._isolated), arm)
            means.append(np.mean([np.mean(outcomes(z, z, rng)) for _ in range(self.draws)]))
        return float(means[0] - means[1])

    def best_run(self, proposed: Iterable[np.ndarray], outcomes: Outcomes, effect: float) -> Run:
        """The run of least mean squared error, which is how the paper tunes a design."""
        runs = [self.run(labels, outcomes, effect) for labels in proposed]
        return min(runs, key=lambda run: float(np.mean(run.errors**2)))

    def run(self, labels: np.ndarray, outcomes: Outcomes, effect: float) -> Run:
        """Estimate the effect by the difference in means, in every draw (Definition 3.1)."""
        rng = np.random.default_rng([self.seed, 1])
        clusters = int(labels.max()) + 1
        estimates = np.empty(self.draws)
        for draw in range(self.draws):
            treated = rng.permutation(clusters) < clusters // 2
            z = np.where(treated[labels], 1.0, -1.0)
            sums = ClusterSums.of_units(labels, {OUTCOME: outcomes(z, self.exposure(z), rng)})
            estimates[draw] = dim(Trial(sums, treated, control=False), True).estimate.value
        leak = unit_leaks(self._dose_weights, self._exposure_weights, labels).mean()
        return Run(estimates - effect, effect, clusters, float(leak))
