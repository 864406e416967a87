"""Outcome models: what each unit does, given its arm z = ±1 and its exposure e."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bipclust_spark.analysis.estimators.ips import is_pure

# (z, e, rng) -> outcomes, each with an entry for every unit. `rng` is for noise within a draw.
Outcomes = Callable[[np.ndarray, np.ndarray, np.random.Generator], np.ndarray]


def linear(units: int, rng: np.random.Generator, spillover: float = -1.0) -> Outcomes:
    """Equation (1): Y = α + βz + γe.

    Each unit's coefficients are normal with variance 1, around 0, 1 and `spillover`.
    """
    alpha, beta, gamma = rng.normal([[0.0], [1.0], [spillover]], size=(3, units))
    return lambda z, e, _: alpha + beta * z + gamma * e


def lipschitz(units: int, rng: np.random.Generator, spillover: float = -1.0) -> Outcomes:
    """Y = α + βz + spillover · tanh(e - midpoint), which is Lipschitz in e (Section 4.1).

    The slope in e is at most |spillover|. Each unit is most sensitive around its own midpoint.
    """
    alpha, beta = rng.normal([[0], [1]], size=(2, units))
    midpoint = rng.uniform(-1, 1, units)
    return lambda z, e, _: alpha + beta * z + spillover * np.tanh(e - midpoint)


def pure_exposure(delta: float) -> Outcomes:
    """The outcomes of Section 5.2, which satisfy Equation (4).

    They are -z where the exposure is within `delta` of z, and uniform noise on (-1, 1) elsewhere.
    """

    def outcomes(z: np.ndarray, e: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.where(is_pure(abs(e - z) / 2, delta), -z, rng.uniform(-1, 1, len(z)))

    return outcomes
