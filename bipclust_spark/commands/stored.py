"""A design as a result: how it is stored, and how it is opened again."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from bipclust_spark.commands.workspace import Workspace
from bipclust_spark.errors import InputError
from bipclust_spark.filesystems.locate import Location, locate
from bipclust_spark.options import Place
from bipclust_spark.progress import step
from bipclust_spark.report.design import describe
from bipclust_spark.report.document import Displayed, Report
from bipclust_spark.session import get_spark
from bipclust_spark.store.designs import (
    ASSIGNMENT,
    DESIGN,
    LEAKS,
    assignment_fingerprint,
    read_tables,
)
from bipclust_spark.store.fingerprints import combined
from bipclust_spark.store.folder import Summary, read_summary, stamped


@dataclass(frozen=True, repr=False)
class Design(Displayed):
    """`summary` is the content of design.json, and `assignment` has `unit`, `cluster` and `arm`.

    `leaks` has each `unit`'s `leak`, or is None if the design was made without its log.
    """

    summary: Summary
    assignment: DataFrame
    leaks: DataFrame | None = None

    def report(self) -> Report:
        return describe(self.summary)


def open_design(path: Place, spark: SparkSession | None = None) -> Design:
    """Open the folder that `design` or `assign` wrote, with this or any earlier release."""
    spark = spark or get_spark()
    folder = locate(spark, path)
    summary = read_summary(folder, DESIGN)
    if summary is None:
        raise InputError(f"{folder} is no finished design: it has no {DESIGN} of ours.")
    return load(spark, folder, summary)


def load(spark: SparkSession, folder: Location, summary: Summary) -> Design:
    return Design(summary, *read_tables(spark, folder))


def store(
    work: Workspace,
    assignment: DataFrame,
    summary: Mapping[str, Any],
    identity: Mapping[str, Any],
    leaks: DataFrame | None = None,
) -> Design:
    """Complete `summary` with the arms and their fingerprint, and publish it if there is an out."""
    with step("Writing the assignment"):
        assignment = work.keep(assignment.select("unit", "cluster", "arm"), ASSIGNMENT)
        leaks = None if leaks is None else work.keep(leaks, LEAKS)
        arms, digest = _survey(assignment)
    fingerprints = {**summary.get("fingerprints", {}), "assignment": digest}
    made = Design(
        stamped({**summary, "arms": arms, "fingerprints": fingerprints}), assignment, leaks
    )
    if work.output is None:
        return made
    with step("Writing the report"):
        published = work.output.publish(made.summary, identity, made.report().page())
    return Design(published, *read_tables(work.spark, work.output.folder, assignment.schema))


def _survey(assignment: DataFrame) -> tuple[dict[str, dict[str, int]], str]:
    """The size of each arm and the fingerprint of the whole, from what was written, in one pass."""
    totals = F.count("*").alias("units"), assignment_fingerprint().alias("digest")
    clusters = assignment.groupBy("arm", "cluster").agg(*totals).collect()
    arms: dict[str, dict[str, int]] = {}
    for cluster in sorted(clusters):
        arm = arms.setdefault(cluster.arm, {"clusters": 0, "units": 0})
        arm["clusters"] += 1
        arm["units"] += cluster.units
    return arms, combined(cluster.digest for cluster in clusters)
