"""How likely each unit was to be pure in its arm, by drawing the arms again on the executors."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.typing import NDArray
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bipclust_spark.analysis.estimators.ips import pure_hits
from bipclust_spark.errors import InputError
from bipclust_spark.graph.exposure import Cells, cluster_fold, count_cluster_pairs
from bipclust_spark.randomization.assignment import Assignment
from bipclust_spark.randomization.law import Randomization

DRAWS = 4_000
MOST_ENUMERATED = 5_000
MAX_PAIRS = 2 * 10**9
_PAIRS_A_TASK = 10**6
_CELLS_A_BATCH = 4 * 10**6  # of the dense (units or clusters) x draws arrays


def propensities(graph: Cells, assignment: Assignment, delta: float, seed: int) -> DataFrame:
    """For each `unit`: the `draws` that gave it its real arm, and the `hits` with it pure there."""
    pairs = count_cluster_pairs(graph)
    if pairs > MAX_PAIRS:
        raise InputError(
            f"The propensities need {pairs:,} pairs of an edge and a cluster; the limit is "
            f"{MAX_PAIRS:,}. Leave out --delta: on so dense a graph hardly a unit is pure."
        )
    clusters, law = assignment.clusters, assignment.randomization

    def simulate(fold: pd.DataFrame) -> pd.DataFrame:
        return count_hits(fold, clusters, law, delta, seed)

    task = F.pmod(F.xxhash64("unit"), F.lit(pairs // _PAIRS_A_TASK + 1)).alias("task")
    tasks = cluster_fold(graph).select("*", task).groupBy("task")
    return tasks.applyInPandas(simulate, "unit string, hits long, draws long")


def count_hits(
    fold: pd.DataFrame, clusters: Sequence[str], law: Randomization, delta: float, seed: int
) -> pd.DataFrame:
    """Every task draws the same assignments, so the split into tasks changes nothing."""
    row, units = pd.factorize(fold["unit"])
    index = pd.Index(clusters)
    entries = fold["weight"].to_numpy(), (row, index.get_indexer(fold["source"]))
    matrix = sp.csr_array(entries, shape=(len(units), len(clusters)))
    matrix.sort_indices()
    labels = np.empty(len(units), dtype=int)
    labels[row] = index.get_indexer(fold["cluster"])

    codes = law.codes
    members = [np.flatnonzero(codes[labels] == code) for code in range(codes.max() + 1)]
    folds = [matrix[own] for own in members]
    hits, draws = np.zeros((2, len(units)), dtype=np.int64)
    for drawn in _other_assignments(law, seed, max(1, _CELLS_A_BATCH // max(matrix.shape))):
        for code, own in enumerate(members):
            in_arm = np.equal(drawn.T, code)
            hits[own] += pure_hits(folds[code], labels[own], in_arm, delta)
            draws[own] += in_arm.sum(axis=1)[labels[own]]
    return pd.DataFrame({"unit": units, "hits": hits, "draws": draws})


def _other_assignments(law: Randomization, seed: int, rows: int) -> Iterator[NDArray[np.int_]]:
    """All assignments but the real one if they are few, for exact weights; else a sample."""
    assignments = law.assignments(seed, most_enumerated=MOST_ENUMERATED, draws=DRAWS)
    for batch in islice(assignments, 0 if assignments.exact else 1, None):
        others = batch[(batch != law.codes).any(axis=1)] if assignments.exact else batch
        yield from (others[start : start + rows] for start in range(0, len(others), rows))
