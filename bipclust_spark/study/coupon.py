"""The demo's experiment: a coupon in a made-up marketplace whose stock runs out.

A buyer with a coupon buys more often from what they view, and so leaves less for everyone who
wants the same items. No estimator has this market as its model. Its true total effect is known all
the same, because it can be run with a coupon for everybody and again with none.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bipclust_spark.randomization.arms import TREATMENT
from bipclust_spark.study.marketplace import Marketplace
from bipclust_spark.study.markets import Flags, Floats, Stock

DAYS = 28
FIRST_DAY = pd.Timestamp("2025-01-06", tz="UTC")
TEST = 2  # The periods 0 and 1 are the past.

_LIFT = 0.6  # The coupon raises the chance that a view becomes a wish by this share.
_NEWCOMERS = 0.05  # This share of the buyers first appears during the test.
_DRAWS = 20


class Truth(NamedTuple):
    """Effects on a buyer's spend. The direct effect is that of one's own coupon, all else equal."""

    true_effect: float
    direct_effect: float
    spillover: float
    unit_level_estimate: float


class Coupon:
    """Three periods of views, by the same buyers of the same items."""

    def __init__(self, units: int, seed: int) -> None:
        self._seed, self._buyers = seed, _names("buyer", np.arange(units))
        marketplace = Marketplace(units, seed)
        self._prices = np.random.default_rng([seed, *b"prices"]).integers(15, 36, marketplace.items)
        self._markets = []
        for period in range(TEST + 1):
            unit, item = map(np.concatenate, zip(*marketplace.purchases(period), strict=True))
            present = (period == TEST) | (unit >= _NEWCOMERS * units)
            self._markets.append(Stock(unit[present], item[present], _LIFT, seed))

    def views(self, period: int) -> pd.DataFrame:
        """The `unit`, `item` and `time` of each view. They are the same whoever has a coupon."""
        market = self._markets[period]
        seconds = self._random(period, "times").integers(DAYS * 86_400, size=len(market.unit))
        times = FIRST_DAY + pd.to_timedelta(period * DAYS * 86_400 + seconds, "s")
        return pd.DataFrame(
            {
                "unit": self._buyers[market.unit],
                "item": _names("item", market.item),
                "time": times,
            }
        )

    def events(self, period: int, arms: Mapping[str, str] | None = None) -> pd.DataFrame:
        """The views with the `spend` that each led to, under these arms or with no coupon."""
        treated = np.array([(arms or {}).get(buyer) == TREATMENT for buyer in self._buyers])
        return self.views(period).assign(spend=self._spend(period, treated, "sales"))

    def truth(self) -> Truth:
        """Run the test's period many times: with coupons for all, none and a random half."""
        market, units = self._markets[TEST], len(self._buyers)

        def by_buyer(treated: Flags, draw: int) -> Floats:
            spend = self._spend(TEST, treated, f"draw {draw}")
            return np.asarray(np.bincount(market.unit, spend, units), dtype=float)

        runs = []
        for draw in range(_DRAWS):
            half = self._random(TEST, f"arms {draw}").permutation(units) < units // 2
            everybody, nobody = (by_buyer(np.full(units, arm), draw) for arm in (True, False))
            gain = by_buyer(half, draw) - nobody
            runs.append((np.mean(everybody - nobody), gain[half].mean() - gain[~half].mean()))
        total, direct = np.mean(runs, axis=0).tolist()
        return Truth(total, direct, total - direct, direct)

    def _spend(self, period: int, treated: Flags, stream: str) -> Floats:
        events = self._markets[period].play(treated, self._random(period, stream))
        return np.asarray(events.outcome * self._prices[events.item])

    def _random(self, period: int, stream: str) -> np.random.Generator:
        return np.random.default_rng([self._seed, period, *stream.encode()])


def orders(events: pd.DataFrame) -> pd.DataFrame:
    """The `unit` and `item` of the views that ended in a sale."""
    return events.loc[events["spend"] > 0, ["unit", "item"]]


def totals(events: pd.DataFrame, earlier: pd.DataFrame) -> pd.DataFrame:
    """Each buyer's `spend` in `events`, and as `spend_before` in the `earlier` ones."""
    now, before = (table.groupby("unit")["spend"].sum() for table in (events, earlier))
    table = pd.DataFrame({"spend": now, "spend_before": before}).fillna(0.0)
    return table.rename_axis("unit").reset_index()


def _names(kind: str, numbers: np.ndarray) -> np.ndarray:
    return np.array([f"{kind}-{number}" for number in numbers], dtype=object)
