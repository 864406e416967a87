"""`bipclust score`: the leak and the sizes of any clustering, wherever it was made."""

from __future__ import annotations

from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bipclust_spark.clustering.budget import task_edges_of
from bipclust_spark.commands import caveats
from bipclust_spark.commands.base import command
from bipclust_spark.commands.inputs import read_log
from bipclust_spark.commands.workspace import Workspace, workspace
from bipclust_spark.graph.holdout import holdout
from bipclust_spark.graph.leak import measure
from bipclust_spark.progress import step
from bipclust_spark.randomization.assignment import read_assignment
from bipclust_spark.report.design import describe
from bipclust_spark.report.document import Displayed, Report
from bipclust_spark.settings import EdgeSettings, Source, option
from bipclust_spark.store.folder import Summary, stamped, to_json


@dataclass(frozen=True)
class ScoreSettings(EdgeSettings):
    edges: Source = option("the interaction log", metavar="PATH", kw_only=False)
    assignment: Source = option(
        "a design's folder, or any table with unit and cluster", metavar="PATH", kw_only=False
    )
    holdout: Source | None = option(
        "a later period's log, on which to measure the leak too", default=None, metavar="PATH"
    )


@dataclass(frozen=True, repr=False)
class Score(Displayed):
    """`summary` has the measures of design.json."""

    summary: Summary

    def report(self) -> Report:
        return describe(self.summary, title="Clustering score")


@command(ScoreSettings, shown=lambda scored: to_json(scored.summary))
def score(settings: ScoreSettings) -> Score:
    """Measure the exact leak of a clustering, beside those of random clusters and of units."""
    with workspace(settings) as work:
        with step("Reading the assignment"):
            clusters = _read_clusters(work, settings)
        edges = read_log(work, settings, settings.edges)
        warnings = caveats.blank_rows(edges.left_out)
        with step("Measuring the leak"):
            summary = dict(measure(edges, clusters, settings.model, work.scratch).summary)
            summary |= {"items": edges.item_count, "edges": edges.edge_count}
        if settings.holdout is not None:
            later = read_log(work, settings, settings.holdout, "holdout")
            warnings += caveats.blank_rows(later.left_out, "holdout")
            with step("Measuring the held-out leak"):
                budget = task_edges_of(work.spark)
                summary["holdout"] = holdout(later, clusters, settings.model, work.scratch, budget)
    summary["left_out"] = edges.left_out
    summary["warnings"] = [*caveats.little_gain(summary), *warnings]
    return Score(stamped(summary | {"settings": settings.record()}))


def _read_clusters(work: Workspace, settings: ScoreSettings) -> DataFrame:
    assignment = read_assignment(
        work.spark, settings.assignment, unit=settings.unit, dialect=settings.dialect, arms=False
    )
    # As numbers, clusters keep the order that they have in design.json.
    is_numbered = assignment.clusters == list(map(str, range(len(assignment.clusters))))
    cluster = F.col("cluster").cast("int" if is_numbered else "string")
    return assignment.frame.select("unit", cluster)
