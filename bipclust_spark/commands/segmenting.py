"""`analyze --by`: where the attribute is found, and what the result says of its segments."""

from __future__ import annotations

from typing import Any, NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bipclust_spark.analysis.effects import Row
from bipclust_spark.analysis.estimators.difference import DifferenceInMeans
from bipclust_spark.analysis.evidence import Evidence
from bipclust_spark.analysis.groups import Groups
from bipclust_spark.analysis.segments import BLANK, Segments, differences, segment_effects
from bipclust_spark.commands.metrics import MetricSettings, digest
from bipclust_spark.commands.workspace import Workspace
from bipclust_spark.errors import InputError
from bipclust_spark.io import notes
from bipclust_spark.io.by_unit import read_by_unit
from bipclust_spark.io.tables import Field
from bipclust_spark.io.times import read_times
from bipclust_spark.options import flag_of
from bipclust_spark.store.designs import find_design

# The tables that may hold the attribute, starting with those that the treatment can't have touched.
_BEFORE, _DURING = ("assignment", "pre_period"), ("outcomes", "events")


class Attribute(NamedTuple):
    """The user's `column`, the `input` that has it, and its `rows` as `unit` and `segment`."""

    column: str
    input: str
    rows: DataFrame


def find_attribute(
    work: Workspace, settings: MetricSettings, column: str, end: float | None
) -> Attribute:
    """The first input that has `column`. Rows of the test from the moment `end` on are left out."""
    sources = settings.sources()
    field = Field(column, "segment", "id", required=False)
    names = [name for name in (*_BEFORE, *_DURING) if name in sources]
    for name in names:
        source = find_design(work.spark, sources[name])[0]
        is_cut = end is not None and name in _DURING
        time = [Field(str(settings.time), "time", "time")] if is_cut else []
        with notes.of_input(name):
            table = read_by_unit(
                work.spark, source, settings.unit, [field, *time], settings.dialect
            )
            if "segment" not in table.columns:
                continue
            if is_cut:
                rows = read_times(table, time[0], settings.time_format).rows
                table = rows.where(F.isnull("time") | (F.col("time") < F.lit(end))).drop("time")
            notes.decided("segments", f"The segments are the values of {column!r}.", column)
        if name in _DURING and any(column in each.columns.values() for each in settings.metrics):
            raise InputError(
                f"--by takes an attribute from before the test, not the metric {column!r}."
            )
        return Attribute(column, name, table)
    flags = " or ".join(map(flag_of, names))
    raise InputError(f"--by: there is no column {column!r} in {flags}.")


def by_segment(
    work: Workspace, settings: MetricSettings, evidence: Evidence, attribute: Attribute, seed: int
) -> tuple[list[Row], dict[str, Any]]:
    """The segments' rows of `results`, and the key `segments` of the result."""
    column, name, rows_by_unit = attribute
    segments = Segments.of(evidence.observed.frame, rows_by_unit, column, work.scratch)
    if name in _DURING and (blank := segments.sizes.get(BLANK)):
        work.warn(
            [
                f"The {name} have no {column!r} for {blank:,} units. If the treatment changes who "
                "has a row, the segments' effects are biased: give it for all in --pre-period."
            ]
        )
    groups = Groups.of(evidence.assignment, "--by")
    trials = segments.trials(evidence.observed, groups, evidence.control)
    sums = (trial.sums for own in trials.values() for trial in own.values())
    work.fingerprints["segments"] = digest(sums, segments.sizes)

    estimators = [each for each in evidence.estimators() if isinstance(each, DifferenceInMeans)]
    rows = segment_effects(trials, estimators, settings.alpha, seed)
    tests = differences(trials, rows, estimators[-1], seed)
    return rows, {"column": column, "input": name, "units": segments.sizes, "differences": tests}
