"""Draw an arm for every cluster: complete randomization with fixed counts."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from bipclust_spark.errors import InputError

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

CONTROL = "control"
TREATMENT = "treatment"
MAX_ARMS = 50


def draw_arms(clusters: int, counts: Mapping[str, int], seed: int) -> NDArray[np.object_]:
    """The arm of clusters 0, 1, ...: exactly `counts[arm]` each, uniform over all such draws.

    Clusters are ranked by a hash of their own. NumPy promises no stable stream across releases,
    and the clustering draws from the same seed, which must say nothing about the arms.
    """
    if sum(counts.values()) != clusters or min(counts.values()) < 1:
        raise InputError(f"Cannot split {clusters} clusters into the arms {dict(counts)}.")
    order = sorted(range(clusters), key=lambda cluster: _ticket(seed, cluster))
    arms = np.empty(clusters, dtype=object)
    arms[order] = [arm for arm in sorted(counts) for _ in range(counts[arm])]
    return arms


def apportion(clusters: int, shares: Mapping[str, float]) -> dict[str, int]:
    """Whole clusters for each arm, as near to its share as possible (largest remainders)."""
    exact = {arm: Fraction(str(shares[arm])) for arm in sorted(shares)}
    quotas = {arm: clusters * share / sum(exact.values()) for arm, share in exact.items()}
    counts = {arm: int(quota) for arm, quota in quotas.items()}
    by_claim = sorted(counts, key=lambda arm: (counts[arm] > 0, counts[arm] - quotas[arm]))
    for arm in by_claim[: clusters - sum(counts.values())]:
        counts[arm] += 1
    for arm, count in counts.items():
        if count == 0:
            raise InputError(
                f"The arm {arm!r} would get none of the {clusters} clusters. "
                "Raise its share in --arms, or design with more clusters."
            )
    return counts


def with_arms(frame: DataFrame, arms: NDArray[np.object_]) -> DataFrame:
    """Add the column `arm` to a frame whose `cluster` counts from 0."""
    from pyspark.sql import functions as F  # The draws above must import without Spark.

    names, codes = np.unique(arms, return_inverse=True)
    # A few digits a cluster in one binary literal, read by offset: no join, no job, a small plan.
    width = len(str(len(names)))
    digits = F.lit(bytearray("".join(f"{code + 1:0{width}d}" for code in codes), "ascii"))
    offset = (F.col("cluster") * width + 1).cast("int")
    code = digits.substr(offset, F.lit(width)).cast("string").cast("int")
    return frame.withColumn("arm", F.element_at(F.array(*map(F.lit, names)), code))


def _ticket(seed: int, cluster: int) -> bytes:
    return hashlib.sha256(f"bipclust arms {seed} {cluster}".encode()).digest()
