"""False alarms and the planned standard error, over A/A draws on real spend.

python benchmarks/aa_tests.py 'online_retail/*.csv.gz' [--clusters 10 50] [--draws 2000]

The files are UCI's "Online Retail", with its own column names.
"""

from __future__ import annotations

import argparse
from glob import glob

import numpy as np
import pandas as pd
import scipy.sparse as sp

from bipclust_spark import partition
from bipclust_spark.analysis.cluster_sums import OUTCOME, ClusterSums
from bipclust_spark.analysis.estimators.difference import cuped
from bipclust_spark.analysis.fisher import randomization_test
from bipclust_spark.analysis.power import Goal, aa_std_error, false_alarms
from bipclust_spark.analysis.trial import Trial
from bipclust_spark.randomization.arms import CONTROL, TREATMENT, apportion, draw_arms

SPLIT = "2011-07-01"


def read_retail(pattern: str) -> tuple[sp.csr_array, pd.DataFrame]:
    """Net quantities by customer and item, and spend in all and on each side of the split."""
    rows = pd.concat(map(pd.read_csv, sorted(glob(pattern)))).dropna(subset="CustomerID")
    rows = rows.astype({"CustomerID": int, "StockCode": str}).set_index("CustomerID")
    spend, early = rows["Quantity"] * rows["UnitPrice"], rows["InvoiceDate"] < SPLIT
    periods = pd.DataFrame({"year": spend, "before": spend * early, "after": spend * ~early})
    net = rows.groupby(["CustomerID", "StockCode"])["Quantity"].sum().unstack(fill_value=0)
    weights = sp.csr_array(net.loc[:, net.max() > 0].clip(lower=0).to_numpy(float))
    return weights, periods.groupby("CustomerID").sum()


def replay(sums: ClusterSums, covariates: list[str], draws: int) -> dict[str, float]:
    clusters = len(sums.sizes)
    counts = apportion(clusters, {CONTROL: 1, TREATMENT: 1})
    seen = []
    for seed in range(draws):
        trial = Trial(sums, draw_arms(clusters, counts, seed))
        estimate = cuped(trial, TREATMENT, covariates).estimate
        fisher = randomization_test(trial, TREATMENT, covariates, seed)
        seen.append((estimate.value, estimate.p_value, fisher.p_value))
    estimates, *p_values = np.transpose(seen)
    cr2, randomization = (np.mean(p <= 0.05) for p in p_values)
    return {"CR2 rejects": cr2, "randomization rejects": randomization, "seen": estimates.std()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files")
    parser.add_argument("--clusters", type=int, nargs="+", default=[10, 50])
    parser.add_argument("--draws", type=int, default=2000)
    parser.add_argument("--seeds", type=int, default=8, help="further clusterings to try")
    flags = parser.parse_args()

    weights, spend = read_retail(flags.files)
    table = {}
    for clusters in flags.clusters:
        labels = partition(weights, clusters)
        for name, metric, covariates in (("DIM", "year", []), ("CUPED", "after", ["before"])):
            sums = ClusterSums.of_units(labels, {OUTCOME: spend[metric], "before": spend["before"]})
            planned = aa_std_error(sums, Goal(), covariates)
            table[clusters, name] = replay(sums, covariates, flags.draws) | {"planned": planned}
    print(pd.DataFrame(table).T.round(4).to_string(), flush=True)

    # Few clusters have few splits, so the rate depends on the very clustering.
    for seed in range(1, flags.seeds + 1):
        labels = partition(weights, min(flags.clusters), seed=seed)
        rate = false_alarms(ClusterSums.of_units(labels, {OUTCOME: spend["year"]}), Goal())
        print(f"K = {min(flags.clusters)}, clustered with seed {seed}: CR2 rejects {rate}")


if __name__ == "__main__":
    main()
