"""Compare the designs on a user's own graph, by simulating the experiment."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.sparse as sp

from bipclust_spark.clustering.kernels.partition import check_search, checked_weights
from bipclust_spark.errors import InputError
from bipclust_spark.progress import step
from bipclust_spark.study.accuracy import MEASURES, measures
from bipclust_spark.study.outcomes import Outcomes, linear, lipschitz, pure_exposure
from bipclust_spark.study.simulation import DESIGNS, MAX_RATIO, Simulation, clusterings


def compare_designs(
    weights: sp.sparray | sp.spmatrix,
    clusters: int,
    outcomes: str | Outcomes = "linear",
    *,
    designs: Sequence[str] = ("leak", "dose-variance", "direct", "unit"),
    spillover: float = -0.5,
    delta: float = 0.3,
    draws: int = 200,
    effort: str = "default",
    seed: int = 0,
) -> pd.DataFrame:
    """Simulate each design's experiment on a sparse unit × item matrix. Starts no JVM.

    `outcomes` is "linear" or "lipschitz" (both of strength `spillover`), "pure-exposure" (within
    `delta`), or a function `(z, e, rng)` from all units' arms (±1) and exposures to their outcomes.
    `designs` may also name "exposure-design", which suits only small graphs.

    Returns a row for each design: its `clusters` and `leak`, the true `effect`, and the `bias`
    (without sign), `sd` and `rmse` of the difference in means, in the units of the outcome.
    """
    weights = checked_weights(weights)
    check_search(clusters, effort, seed, MAX_RATIO)
    _check(designs, draws, delta, spillover, seed)
    model = _model(outcomes, weights.shape[0], spillover, delta, seed)
    simulation = Simulation(weights, draws, seed)
    effect = simulation.effect(model)
    rows = {}
    for design in designs:
        with step(f"Simulating the {design} design"):
            proposed = clusterings(weights, design, clusters, effort, seed)
            run = simulation.best_run(proposed, model, effect)
        rows[design] = (run.clusters, run.leak, effect, *measures(run.errors[None]))
    columns = ["clusters", "leak", "effect", *MEASURES]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("design")


def _check(designs: Sequence[str], draws: int, delta: float, spillover: float, seed: int) -> None:
    if not designs or not set(designs) <= set(DESIGNS):
        raise InputError(f"designs must be a list from {', '.join(DESIGNS)}, not {designs!r}.")
    for name, value, least in (("draws", draws, 2), ("seed", seed, 0)):
        if not (isinstance(value, numbers.Integral) and value >= least):
            raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if not (isinstance(delta, numbers.Real) and 0 < delta <= 2):
        raise InputError(f"delta must be above 0 and at most 2, not {delta!r}.")
    if not (isinstance(spillover, numbers.Real) and math.isfinite(spillover)):
        raise InputError(f"spillover must be a finite number, not {spillover!r}.")


def _model(
    outcomes: str | Outcomes, units: int, spillover: float, delta: float, seed: int
) -> Outcomes:
    if callable(outcomes):
        return _checked(outcomes)
    models = {
        "linear": linear(units, np.random.default_rng(seed), spillover),
        "lipschitz": lipschitz(units, np.random.default_rng(seed), spillover),
        "pure-exposure": pure_exposure(delta),
    }
    if not (isinstance(outcomes, str) and outcomes in models):
        names = ", ".join(models)
        raise InputError(f"outcomes must be a function or one of {names}, not {outcomes!r}.")
    return models[outcomes]


def _checked(outcomes: Outcomes) -> Outcomes:
    def checked(z: np.ndarray, e: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        # Copies, since a function that works in place must not alter the next draw.
        values = np.asarray(outcomes(z.copy(), e.copy(), rng), dtype=float)
        if values.shape != z.shape or not np.isfinite(values).all():
            raise InputError(f"outcomes must give one finite number for each of {len(z):,} units.")
        return values

    return checked
