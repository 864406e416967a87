"""The bias, error and coverage of each estimator, in markets that are replayed on any log.

python benchmarks/replay.py LOG [--clusters 0 50 20] [--markets stock ...] [--draws 400]
python benchmarks/replay.py LOG --aa COLUMN --clusters 10 --seeds 8

LOG is Parquet or CSV with the columns unit and item, and each row stands for a view. If it has a
column time, the clusters are made from the first three quarters and the test runs on the last,
whose newcomers get a random cluster. 0 clusters means to randomize by unit.

With --aa there is no market: a column of the log is the outcome, and the true effect is 0.
"""

from __future__ import annotations

import argparse

import numpy as np
import pandas as pd
import scipy.sparse as sp

from bipclust_spark import partition
from bipclust_spark.study.markets import MARKETS, Market
from bipclust_spark.study.replay import ESTIMATORS, replay


class Recorded(Market):
    """Outcomes that no treatment changes."""

    description = "A/A"

    def __init__(self, unit: np.ndarray, item: np.ndarray, outcome: np.ndarray) -> None:
        super().__init__(unit, item)
        self.outcome = outcome

    def sales(self, chance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.outcome


def periods(log: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows to cluster, and the rows of the test."""
    if "time" not in log:
        return log, log
    late = log["time"].rank(method="max", pct=True) > 0.75
    return log[~late], log[late]


def design(past: pd.DataFrame, units: pd.Index, clusters: int, seed: int) -> np.ndarray:
    """The cluster of each of `units`, numbered without gaps."""
    if not clusters:
        return np.arange(len(units))
    (unit, known), item = pd.factorize(past["unit"]), pd.factorize(past["item"])[0]
    labels = partition(sp.csr_array((np.ones(len(unit)), (unit, item))), clusters, "fast", seed)
    place = known.get_indexer(units)
    lots = np.random.default_rng(seed).integers(clusters, size=len(units))
    return pd.factorize(np.where(place < 0, lots, labels[place]))[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log")
    parser.add_argument("--clusters", type=int, nargs="+", default=[0, 50, 20])
    parser.add_argument("--markets", nargs="+", choices=MARKETS, default=list(MARKETS))
    parser.add_argument("--aa", metavar="COLUMN")
    parser.add_argument("--estimators", nargs="+", choices=ESTIMATORS, default=ESTIMATORS)
    parser.add_argument("--draws", type=int, default=400)
    parser.add_argument("--seeds", type=int, default=1, help="clusterings for each K")
    flags = parser.parse_args()

    read = pd.read_csv if ".csv" in flags.log else pd.read_parquet
    past, views = periods(read(flags.log).dropna(subset=["unit", "item"]))
    (unit, units), item = pd.factorize(views["unit"]), pd.factorize(views["item"])[0]
    designs = {
        (f"K = {count}" if count else "by unit", seed): design(past, units, count, seed)
        for count in flags.clusters
        for seed in range(flags.seeds if count else 1)
    }
    markets = [MARKETS[name](unit, item) for name in flags.markets]
    if flags.aa:
        markets = [Recorded(unit, item, views[flags.aa].fillna(0).to_numpy(float))]
    print(f"{len(unit):,} views, {len(units):,} units, {item.max() + 1:,} items.")
    for market in markets:
        truth = market.total_effect(draws=max(20, 10**7 // len(unit)))
        tables = {
            key: replay(market, clusters, truth, flags.draws, flags.estimators)
            for key, clusters in designs.items()
        }
        print(f"\n{market.description}. The true effect is {truth:.4g} a unit.")
        print(pd.concat(tables).round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
