"""`bipclust design`: from an interaction log to balanced clusters and their arms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from bipclust_spark.clustering.budget import task_edges_of
from bipclust_spark.clustering.pipeline import METHODS, SearchOptions, cluster
from bipclust_spark.commands import caveats
from bipclust_spark.commands.base import command
from bipclust_spark.commands.inputs import read_log
from bipclust_spark.commands.stored import Design, load, store
from bipclust_spark.commands.workspace import Workspace, workspace
from bipclust_spark.errors import InputError
from bipclust_spark.graph.edges import Edges
from bipclust_spark.graph.graphframes import components_engine
from bipclust_spark.graph.holdout import holdout
from bipclust_spark.io.by_unit import read_by_unit
from bipclust_spark.io.id_checks import id_check, review_ids
from bipclust_spark.io.tables import Field
from bipclust_spark.progress import step
from bipclust_spark.randomization.arms import CONTROL, TREATMENT, draw_arms, with_arms
from bipclust_spark.settings import (
    MAX_CLUSTERS,
    EdgeSettings,
    OutputSettings,
    SearchSettings,
    Source,
    option,
)
from bipclust_spark.store.designs import ASSIGNMENT, DESIGN, LEAKS
from bipclust_spark.store.fingerprints import fingerprint


@dataclass(frozen=True)
class DesignSettings(EdgeSettings, SearchSettings, OutputSettings):
    edges: Source = option("the interaction log", metavar="PATH", kw_only=False)
    clusters: int = option("the number of clusters", metavar="K", kw_only=False)
    units: Source | None = option(
        "more units to assign, such as those with no history", default=None, metavar="PATH"
    )
    holdout: Source | None = option(
        "a later period's log, on which to measure the leak", default=None, metavar="PATH"
    )
    treated: int | None = option(
        "the number of treated clusters (default: half, rounded down)", default=None, metavar="K_T"
    )
    method: str = option(
        f"how to cluster: {', '.join(METHODS)}", default=METHODS[0], metavar="NAME"
    )
    engine: Literal["builtin", "graphframes"] = option(
        "what finds connected components in the affinity step on Spark",
        default="builtin",
        recorded=False,
    )

    def check(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"--method must be one of {', '.join(METHODS)}, not {self.method!r}.")
        if self.clusters > MAX_CLUSTERS:
            raise InputError(f"--clusters must be from 2 to {MAX_CLUSTERS:,}, not {self.clusters}.")
        if self.clusters > 1:  # Fewer are refused once the units are counted, with their range.
            self.treated_of(self.clusters)

    def treated_of(self, clusters: int) -> int:
        if self.treated is None:
            return clusters // 2
        if not 0 < self.treated < clusters:
            raise InputError(f"--treated must be from 1 to {clusters - 1:,}, not {self.treated}.")
        return self.treated

    def search(self, spark: SparkSession) -> SearchOptions:
        return SearchOptions(
            clusters=self.clusters,
            effort=self.effort,
            method=self.method,
            seed=self.seed,
            max_ratio=self.max_ratio,
            task_edges=self.task_edges,
            model=self.model,
            components=components_engine(spark) if self.engine == "graphframes" else None,
        )


class _Inputs(NamedTuple):
    edges: Edges
    units: DataFrame | None
    later: Edges | None
    fingerprints: dict[str, str]
    warnings: list[str]


@command(DesignSettings)
def design(settings: DesignSettings) -> Design:
    """Cluster the units of a log, draw an arm for each cluster, and measure the leak."""
    with workspace(settings, DESIGN, (ASSIGNMENT, LEAKS)) as work:
        search = settings.search(work.spark)
        inputs = _read(work, settings)
        identity = settings.identity(**inputs.fingerprints)
        if work.output and (stored := work.output.finished(identity)):
            return load(work.spark, work.output.folder, stored)

        measures = cluster(inputs.edges, inputs.units, search, work.scratch)
        clusters = measures.per_unit.select("unit", "cluster")
        summary = dict(measures.summary)
        if inputs.later is not None:
            with step("Measuring the held-out leak"):
                budget = task_edges_of(work.spark, settings.task_edges)
                summary["holdout"] = holdout(
                    inputs.later, clusters, settings.model, work.scratch, budget
                )

        count = summary["clusters"]  # A rival method may choose its own.
        treated = settings.treated_of(count)
        arms = draw_arms(count, {TREATMENT: treated, CONTROL: count - treated}, settings.seed)
        summary |= _account(settings, inputs, summary)
        leaks = measures.per_unit.select("unit", "leak")
        return store(work, with_arms(clusters, arms), summary, identity, leaks)


def _read(work: Workspace, settings: DesignSettings) -> _Inputs:
    edges = read_log(work, settings, settings.edges)
    fingerprints, warnings = {"edges": edges.fingerprint}, caveats.blank_rows(edges.left_out)
    units = later = None
    if settings.units is not None:
        with step("Reading the units"):
            units, fingerprints["units"], notes = _read_units(work, settings, settings.units, edges)
        warnings += notes
    if settings.holdout is not None:
        later = read_log(work, settings, settings.holdout, "holdout")
        fingerprints["holdout"] = later.fingerprint
        warnings += caveats.blank_rows(later.left_out, "holdout")
        if later.fingerprint == edges.fingerprint:
            warnings.append("The holdout is the very log that was clustered, not a later period.")
    return _Inputs(edges, units, later, fingerprints, warnings)


def _read_units(
    work: Workspace, settings: DesignSettings, source: Source, edges: Edges
) -> tuple[DataFrame, str, list[str]]:
    """The distinct units of `--units`, their fingerprint, and what to say about them."""
    rows = read_by_unit(work.spark, source, settings.unit, dialect=settings.dialect)
    listed = work.scratch.checkpoint(rows.groupBy("unit").count(), "listed")
    field = [Field(settings.unit, "unit", "id")]
    blank = F.sum(F.when(F.col("unit").isNull(), F.col("count")))
    blanks, kinds, digest = listed.agg(blank, id_check(field), fingerprint("unit")).collect()[0]
    review_ids(listed, field, kinds)

    units = listed.where(F.col("unit").isNotNull()).select("unit")
    warnings = caveats.blank_rows({"blank_unit": blanks}, "unit list")
    if units.join(edges.units, "unit", "left_semi").isEmpty():
        warnings.append("No unit of --units is in the log. If some should be, their ids differ.")
    return units, digest, warnings


def _account(
    settings: DesignSettings, inputs: _Inputs, measured: Mapping[str, Any]
) -> dict[str, Any]:
    """How the design was made, and what to beware of."""
    count = measured["clusters"]
    return {
        "left_out": inputs.edges.left_out,
        "warnings": [
            *caveats.little_gain(measured),
            *caveats.imbalance(measured, settings.max_ratio),
            *caveats.few_clusters(settings.treated_of(count), count),
            *inputs.warnings,
        ],
        "settings": settings.record(),
        "fingerprints": inputs.fingerprints,
    }
