"""The bias, error and coverage of each estimator, in markets that are replayed on any log.

python benchmarks/replay.py LOG [--clusters 0 50 20] [--markets stock ...] [--draws 400]

LOG is Parquet or CSV with the columns unit and item, and each row stands for a view. If it has a
column time, the clusters are made from the first three quarters and the test runs on the last,
whose newcomers get a random cluster. 0 clusters means to randomize by unit.
"""

from __future__ import annotations

import argparse

import numpy as np
import pandas as pd
import scipy.sparse as sp

from bipclust_spark import partition
from bipclust_spark.study.markets import MARKETS
from bipclust_spark.study.replay import ESTIMATORS, replay


def periods(log: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows to cluster, and the rows of the test."""
    if "time" not in log:
        return log, log
    late = log["time"].rank(method="max", pct=True) > 0.75
    return log[~late], log[late]


def design(past: pd.DataFrame, units: pd.Index, clusters: int) -> np.ndarray:
    """The cluster of each of `units`, numbered without gaps."""
    if not clusters:
        return np.arange(len(units))
    (unit, known), item = pd.factorize(past["unit"]), pd.factorize(past["item"])[0]
    labels = partition(sp.csr_array((np.ones(len(unit)), (unit, item))), clusters, "fast")
    place, lots = (
        known.get_indexer(units),
        np.random.default_rng(0).integers(clusters, size=len(units)),
    )
    return pd.factorize(np.where(place < 0, lots, labels[place]))[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log")
    parser.add_argument("--clusters", type=int, nargs="+", default=[0, 50, 20])
    parser.add_argument("--markets", nargs="+", choices=MARKETS, default=list(MARKETS))
    parser.add_argument("--estimators", nargs="+", choices=ESTIMATORS, default=ESTIMATORS)
    parser.add_argument("--draws", type=int, default=400)
    flags = parser.parse_args()

    read = pd.read_csv if ".csv" in flags.log else pd.read_parquet
    past, views = periods(read(flags.log).dropna(subset=["unit", "item"]))
    (unit, units), item = pd.factorize(views["unit"]), pd.factorize(views["item"])[0]
    designs = {count or "by unit": design(past, units, count) for count in flags.clusters}
    print(f"{len(unit):,} views, {len(units):,} units, {item.max() + 1:,} items.")
    for name in flags.markets:
        market = MARKETS[name](unit, item)
        truth = market.total_effect(draws=max(20, 10**7 // len(unit)))
        tables = {
            key: replay(market, clusters, truth, flags.draws, flags.estimators)
            for key, clusters in designs.items()
        }
        print(f"\n{market.description}. Bias and RMSE are multiples of the effect, {truth:.4g}.")
        print(pd.concat(tables).round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
