"""Read an assignment, ours or one made elsewhere, and check that it is one."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyspark.sql import DataFrame, Row, SparkSession
from pyspark.sql import functions as F

from bipclust_spark.errors import InputError
from bipclust_spark.io.by_unit import read_by_unit
from bipclust_spark.io.id_checks import id_check, review_ids
from bipclust_spark.io.tables import Dialect, Field, Source
from bipclust_spark.limits import MAX_CLUSTERS
from bipclust_spark.randomization.arms import CONTROL, MAX_ARMS, TREATMENT
from bipclust_spark.store.designs import assignment_fingerprint, find_design
from bipclust_spark.store.fingerprints import combined
from bipclust_spark.store.folder import Summary

_ROWS_A_TASK = 100_000
# How other tools write (control, treatment).
_SPELLINGS = (("0", "1"), ("-1", "1"), ("-1", "+1"), ("false", "true"))


@dataclass(frozen=True)
class Assignment:
    """`frame` has `unit`, `cluster` and `arm` as text. The rest has one entry a cluster."""

    frame: DataFrame
    clusters: list[str]
    sizes: NDArray[np.int_]
    arms: NDArray[Any]
    fingerprint: str
    design: Summary | None  # the design.json beside it


def read_assignment(
    spark: SparkSession,
    source: Source,
    *,
    unit: str = "unit",
    dialect: Dialect | None = None,
    arms: bool = True,
) -> Assignment:
    """Refuse blanks, repeated units and clusters in two arms.

    Without `arms`, a table made elsewhere needs no such column, and all its clusters are control.
    """
    source, design = find_design(spark, source)
    arms = arms or design is not None
    fields = [Field(name, name, "id") for name in (("cluster", "arm") if arms else ("cluster",))]
    frame = read_by_unit(spark, source, unit, fields, dialect)
    if not arms:
        frame = frame.withColumn("arm", F.lit(CONTROL))
    groups = _groups(frame)
    _refuse_repeated_units(frame, groups)

    spelled = _standard_names({group.arm for group in groups})
    if spelled:
        treated = [arm for arm, name in spelled.items() if name == TREATMENT]
        frame = frame.withColumn(
            "arm", F.when(F.col("arm").isin(treated), TREATMENT).otherwise(CONTROL)
        )
    return Assignment(
        frame,
        [group.cluster for group in groups],
        np.array([group.size for group in groups]),
        np.array([spelled.get(group.arm, group.arm) for group in groups], dtype=object),
        combined(group.digest for group in groups),
        design,
    )


def split_by_unit(frame: DataFrame, rows: int) -> DataFrame:
    """Shuffle about this many `rows` into parts small enough for a quick hash table of units.

    A unit has few rows, far apart, so to aggregate before the shuffle would only fill memory.
    """
    return frame.repartition(rows // _ROWS_A_TASK + 1, "unit")


def control_of(arms: NDArray[Any], asked: str | None) -> str:
    """The arm that the others are compared with."""
    names = sorted(set(arms))
    if len(names) < 2:
        raise InputError(f"The assignment has only the arm {names[0]!r}, so nothing to compare.")
    if len(names) > MAX_ARMS:
        raise InputError(f"The assignment has {len(names):,} arms; the limit is {MAX_ARMS}.")
    if asked in names:
        return str(asked)
    usual = [name for name in names if name.casefold() in (CONTROL, "0")]
    if asked is None and len(usual) == 1:
        return str(usual[0])
    raise InputError(f"Name the control arm with --control: one of {', '.join(map(repr, names))}.")


def _groups(frame: DataFrame) -> list[Row]:
    """One row a cluster, in natural order."""
    ids = [Field(name, name, "id") for name in frame.columns]
    summaries = frame.groupBy("cluster", "arm").agg(
        id_check(ids).alias("kinds"),
        F.count("*").alias("size"),
        F.count("unit").alias("named"),
        assignment_fingerprint().alias("digest"),
    )
    groups = summaries.limit(MAX_CLUSTERS + 1).collect()
    if not groups:
        raise InputError("The assignment has no rows.")
    if len(groups) > MAX_CLUSTERS:
        raise InputError(f"The assignment has more than {MAX_CLUSTERS:,} clusters, the limit.")
    review_ids(frame, ids, *(group.kinds for group in groups))
    for column in ("cluster", "arm"):
        if any(group[column] is None for group in groups):
            example = frame.where(F.col(column).isNull()).agg(F.min("unit")).collect()[0][0]
            raise InputError(f"The assignment has no {column} for the unit {example!r}.")
    if blank := sum(group.size - group.named for group in groups):
        raise InputError(f"The unit is blank in {blank:,} of the assignment's rows.")

    groups.sort(key=lambda group: (len(group.cluster), group.cluster, group.arm))
    for first, second in pairwise(groups):
        if first.cluster == second.cluster:
            _refuse_repeated_units(frame, groups)  # It may be one unit, listed under both.
            raise InputError(
                f"The cluster {first.cluster!r} has units in two arms, {first.arm!r} and "
                f"{second.arm!r}. All units of a cluster must have the same arm."
            )
    return groups


def _refuse_repeated_units(frame: DataFrame, groups: list[Row]) -> None:
    rows = sum(group.size for group in groups)
    # Hashes shuffle faster than ids, which are compared only if two hashes agree.
    if not _repeated(frame.select(F.xxhash64("unit").alias("unit")), rows).count():
        return
    example, count = _repeated(frame, rows).agg(F.min("unit"), F.count("*")).collect()[0]
    if count:
        others = f", as are {count - 1:,} others" if count > 1 else ""
        raise InputError(f"The unit {example!r} is in the assignment more than once{others}.")


def _repeated(frame: DataFrame, rows: int) -> DataFrame:
    return split_by_unit(frame, rows).groupBy("unit").count().where(F.col("count") > 1)


def _standard_names(arms: set[str]) -> dict[str, str]:
    for control, treatment in _SPELLINGS:
        if {arm.lower() for arm in arms} == {control, treatment}:
            return {arm: TREATMENT if arm.lower() == treatment else CONTROL for arm in arms}
    return {}
