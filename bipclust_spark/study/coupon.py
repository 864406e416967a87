"""The demo's experiment: a coupon in the synthetic marketplace, whose true effect is known.

Treated buyers spend more, and so leave less in stock for everyone who wants the same items.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
import scipy.sparse as sp

from bipclust_spark.randomization.arms import TREATMENT
from bipclust_spark.study.marketplace import Marketplace
from bipclust_spark.study.simulation import Simulation

DIRECT = 8.0  # what the coupon adds to its holder's spend
SPILLOVER = -5.0  # what a buyer's spend loses once everybody has one
EFFECT = DIRECT + SPILLOVER

_OWN_NOISE, _TOWN_NOISE = 5.0, 0.4  # A town's ups and downs are what makes clusters noisy.
_PERIODS = 3  # two past ones, and the experiment
_UNIT_LEVEL_DRAWS = 20


class Coupon:
    """Two past periods of orders and spend. The later log is the one that interference follows."""

    def __init__(self, units: int, seed: int) -> None:
        self._market = Marketplace(units, seed)
        self._units = _names("buyer", np.arange(units))
        self._habit = 30 + 2 * self._market.activity
        own, town = np.random.default_rng([seed, *b"spend"]).normal(size=(2, _PERIODS, units))
        self._noise = _OWN_NOISE * own + _TOWN_NOISE * town[:, self._market.home]
        later = sp.csr_array(self._market.weights(period=1))
        self._simulation = Simulation(later, _UNIT_LEVEL_DRAWS, seed)

    def orders(self, period: int) -> pd.DataFrame:
        """A row for each purchase of period 0 or 1."""
        unit, item = map(np.concatenate, zip(*self._market.purchases(period), strict=True))
        return pd.DataFrame({"unit": self._units[unit], "item": _names("item", item)})

    def history(self) -> pd.DataFrame:
        """The spend of the later period, beside that of the earlier one."""
        return self._table(1, 0.0)

    def outcomes(self, arms: Mapping[str, str]) -> pd.DataFrame:
        """The spend during an experiment with these arms, beside that of the period before."""
        z = np.array([1.0 if arms[unit] == TREATMENT else -1.0 for unit in self._units])
        return self._table(2, _lift(z, self._simulation.exposure(z)))

    def unit_level_estimate(self) -> float:
        """What an experiment that randomizes buyers one by one reports, on average."""
        alone = np.arange(len(self._units))
        run = self._simulation.run(alone, lambda z, e, _: _lift(z, e), EFFECT)
        return float(EFFECT + run.errors.mean())

    def _table(self, period: int, lift: np.ndarray | float) -> pd.DataFrame:
        before, spend = self._habit + self._noise[period - 1 : period + 1]
        table = pd.DataFrame({"unit": self._units, "spend": spend + lift, "spend_before": before})
        return table.round(2)


def _lift(z: np.ndarray, e: np.ndarray) -> np.ndarray:
    return DIRECT * (1 + z) / 2 + SPILLOVER * (1 + e) / 2


def _names(kind: str, numbers: np.ndarray) -> np.ndarray:
    return np.array([f"{kind}-{number}" for number in numbers], dtype=object)
