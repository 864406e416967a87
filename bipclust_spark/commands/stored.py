"""A design as a result: how it is stored, and how it is opened again."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from bipclust_spark.commands.workspace import Workspace
from bipclust_spark.errors import InputError
from bipclust_spark.filesystems.locate import locate
from bipclust_spark.options import Place
from bipclust_spark.progress import step
from bipclust_spark.report.design import describe
from bipclust_spark.results import Design
from bipclust_spark.store.designs import (
    ASSIGNMENT,
    DESIGN,
    LEAKS,
    assignment_fingerprint,
    read_tables,
)
from bipclust_spark.store.fingerprints import combined
from bipclust_spark.store.folder import read_summary


def open_design(path: Place, spark: SparkSession) -> Design:
    """Open a design's folder, of this or any earlier release."""
    folder = locate(spark, path)
    summary = read_summary(folder, DESIGN)
    if summary is None:
        raise InputError(f"{folder} is no finished design: it has no {DESIGN} of ours.")
    return Design(summary, *read_tables(spark, folder))


def finished_design(work: Workspace) -> Design | None:
    """The design in the output, if it was made from these very settings and inputs."""
    if work.output and (summary := work.finished()):
        return Design(summary, *read_tables(work.spark, work.output.folder))
    return None


def publish_design(
    work: Workspace,
    assignment: DataFrame,
    summary: Mapping[str, Any],
    leaks: DataFrame | None = None,
) -> Design:
    """Complete `summary` with the arms and their fingerprint, and store it if there is an out."""
    has_strata = "stratum" in assignment.columns
    with step("Writing the assignment"):
        columns = ["unit", "cluster", "arm", *(["stratum"] if has_strata else [])]
        assignment = work.keep(assignment.select(*columns), ASSIGNMENT)
        leaks = None if leaks is None else work.keep(leaks, LEAKS)
        arms, digest = _survey(assignment, has_strata)
    fingerprints = {**summary.get("fingerprints", work.fingerprints), "assignment": digest}
    stamp = {"format_version": 2 if has_strata else 1}
    published = work.publish(
        {**summary, **stamp, "arms": arms, "fingerprints": fingerprints}, describe
    )
    if work.output is None:
        return Design(published, assignment, leaks)
    return Design(published, *read_tables(work.spark, work.output.folder, assignment.schema))


def _survey(assignment: DataFrame, has_strata: bool) -> tuple[dict[str, dict[str, int]], str]:
    """The size of each arm and the fingerprint of the whole, from what was written, in one pass."""
    totals = assignment.groupBy("arm").agg(
        F.count_distinct("cluster").alias("clusters"),
        F.count("*").alias("units"),
        assignment_fingerprint(has_strata).alias("digest"),
    )
    rows = sorted(totals.collect())
    arms = {row.arm: {"clusters": row.clusters, "units": row.units} for row in rows}
    return arms, combined(row.digest for row in rows)
