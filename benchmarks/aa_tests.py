"""False alarms and the planned standard error, over A/A draws on real spend.

python benchmarks/aa_tests.py 'online_retail/*.csv.gz' [--clusters 10 50] [--draws 2000]

The files are UCI's "Online Retail", with its own column names.
"""

from __future__ import annotations

import argparse
from glob import glob

import numpy as np
import pandas as pd

from bipclust_spark import design, plan
from bipclust_spark.experiment.arms import CONTROL, TREATMENT, apportion, draw_arms
from bipclust_spark.experiment.estimators import Trial, cuped
from bipclust_spark.experiment.randomization import randomization_test
from bipclust_spark.experiment.sums import OUTCOME, ClusterSums

SPLIT = "2011-07-01"
LOG = {"unit": "CustomerID", "item": "StockCode", "weight": "Quantity"}


def read_spend(pattern: str) -> pd.DataFrame:
    """Each customer's spend in all, and before and after the split."""
    rows = pd.concat(map(pd.read_csv, sorted(glob(pattern)))).dropna(subset="CustomerID")
    spend, early = rows["Quantity"] * rows["UnitPrice"], rows["InvoiceDate"] < SPLIT
    table = pd.DataFrame({"year": spend, "before": spend * early, "after": spend * ~early})
    return table.groupby(rows["CustomerID"].astype(int).astype(str).to_numpy()).sum()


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
    flags = parser.parse_args()

    spend = read_spend(flags.files)
    history = spend.rename_axis("unit").reset_index()
    labels = {
        count: design(flags.files, count, **LOG).assignment.toPandas().set_index("unit")["cluster"]
        for count in flags.clusters
    }
    table = {}
    for metric, covariates in (("year", []), ("after", ["before"])):
        asked = {"metric": metric, "covariate": covariates, "clusters": flags.clusters}
        for row in plan(flags.files, history, **asked, **LOG).summary["candidates"][:-1]:
            columns = {OUTCOME: spend[metric], "before": spend["before"]}
            sums = ClusterSums.of_units(labels[row["clusters"]][spend.index], columns)
            planned = row["std_error_cuped" if covariates else "std_error"]
            name = "CUPED" if covariates else "difference in means"
            table[name, row["clusters"]] = replay(sums, covariates, flags.draws) | {
                "planned": planned
            }
    print(pd.DataFrame(table).T.round(4).to_string())


if __name__ == "__main__":
    main()
