"""The clusters, for analyses that need their sums many times over: by day or by segment."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyspark.sql import Column
from pyspark.sql import functions as F

from bipclust_spark.errors import InputError
from bipclust_spark.io import notes
from bipclust_spark.randomization.assignment import Assignment
from bipclust_spark.randomization.batches import batch_of

MOST_CLUSTERS = 2_000
MOST_STRATIFIED_CLUSTERS = 20_000
_BATCHES = 1_000


@dataclass(frozen=True)
class Groups:
    """The clusters, or random batches of them within each arm if they are many.

    Batches leave the estimates as they are, and every test valid (see `randomization.batches`).
    `label` is a unit's group, from its `cluster` and `arm`.
    """

    label: Column
    labels: list[str]
    arms: NDArray[Any]
    strata: NDArray[Any] | None

    @classmethod
    def of(cls, assignment: Assignment, flag: str) -> Groups:
        count = len(assignment.clusters)
        if assignment.strata is not None and count > MOST_STRATIFIED_CLUSTERS:
            raise InputError(
                f"With strata, {flag} takes at most {MOST_STRATIFIED_CLUSTERS:,} clusters, and "
                f"the assignment has {count:,}."
            )
        if assignment.strata is not None or count <= MOST_CLUSTERS:
            return cls(F.col("cluster"), assignment.clusters, assignment.arms, assignment.strata)
        names, counts = np.unique(assignment.arms, return_counts=True)
        label, arms = batch_of("cluster", dict(zip(names, counts.tolist(), strict=True)), _BATCHES)
        notes.decided(
            "batches", f"For {flag}, errors come from {len(arms):,} random batches of clusters."
        )
        return cls(label, list(map(str, range(len(arms)))), np.array(arms, dtype=object), None)
