"""`bipclust plan`: how many clusters, and whether to cluster at all, judged from history."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bipclust_spark.analysis import power
from bipclust_spark.analysis.cluster_sums import OUTCOME, ClusterSums
from bipclust_spark.analysis.events.planning import total_error
from bipclust_spark.analysis.events.reading import survey_events
from bipclust_spark.analysis.outcomes import Missing, Observed, Request, observe
from bipclust_spark.analysis.power import Goal
from bipclust_spark.analysis.reduction import cluster_sums
from bipclust_spark.analysis.trial import Trial
from bipclust_spark.clustering.budget import task_edges_of
from bipclust_spark.clustering.pipeline import SearchOptions, cluster
from bipclust_spark.commands.base import command
from bipclust_spark.commands.inputs import read_log, reading
from bipclust_spark.commands.metrics import MetricSettings, digest, with_history
from bipclust_spark.commands.workspace import Workspace, workspace
from bipclust_spark.errors import InputError
from bipclust_spark.graph.edges import Edges
from bipclust_spark.graph.holdout import holdout
from bipclust_spark.progress import step
from bipclust_spark.report.plan import describe
from bipclust_spark.results import Plan
from bipclust_spark.settings import MAX_CLUSTERS, OutputSettings, SearchSettings, Source, option

PLAN = "plan.json"

# From the units and their number of clusters, the keys that `--events` adds to a candidate.
_TotalError = Callable[[DataFrame, int | None], dict[str, Any]]


@dataclass(frozen=True)
class PlanSettings(MetricSettings, SearchSettings, OutputSettings):
    edges: Source = option("the interaction log", metavar="PATH", kw_only=False)
    outcomes: Source | None = option(
        "past outcomes, over a period as long as the experiment",
        default=None,
        metavar="PATH",
        kw_only=False,
    )
    clusters: tuple[int, ...] = option(
        "the numbers of clusters to compare", default=(10, 20, 50), metavar="K,K,..."
    )
    holdout: Source | None = option(
        "a later period's log, on which to measure the leak", default=None, metavar="PATH"
    )
    missing: Missing = option("what becomes of a unit with no outcome", default="zero")
    spillover: float | None = option(
        "how far a unit's outcome would move if all others were treated "
        "(default: the least effect that unit-level randomization detects)",
        default=None,
        metavar="S",
        minimum=-1e50,
        maximum=1e50,
    )
    treated_share: float = option(
        "the share of clusters to treat", default=0.5, metavar="P", minimum=0.001, maximum=0.999
    )
    power: float = option(
        "the chance to detect the minimum detectable effect",
        default=0.8,
        metavar="P",
        minimum=0.5,
        maximum=0.999,
    )

    def check(self) -> None:
        self.check_source(self.outcomes)
        super().check()
        if len(self.metrics) > 1:
            raise InputError("A plan is for one metric. Name the one that decides the experiment.")
        if not self.clusters or not 2 <= min(self.clusters) <= max(self.clusters) <= MAX_CLUSTERS:
            raise InputError(f"--clusters must list numbers from 2 to {MAX_CLUSTERS:,}.")

    @property
    def goal(self) -> Goal:
        return Goal(self.alpha, self.power, self.treated_share)

    def search(self, clusters: int) -> SearchOptions:
        """As `design` searches, so that it finds these very clusters again."""
        shared = ("effort", "seed", "max_ratio", "task_edges", "model")
        return SearchOptions(clusters=clusters, **{name: getattr(self, name) for name in shared})


class _Tried(NamedTuple):
    sums: ClusterSums
    fitted: dict[str, Any]  # the measures on the log that was clustered
    expected: dict[str, Any]  # and on the holdout, if there is one
    total: dict[str, Any]  # the error of the total effect, if there are events


@command(PlanSettings)
def plan(settings: PlanSettings) -> Plan:
    """Compare numbers of clusters, and unit-level randomization, by their noise and their bias."""
    with workspace(settings, PLAN) as work:
        edges = read_log(work, settings, settings.edges)
        later = None
        if settings.holdout is not None:
            later = read_log(work, settings, settings.holdout, "holdout")
        with step("Joining the outcomes"):
            request = settings.request(settings.outcomes, settings.missing)
            units = edges.units.withColumn("cluster", F.lit(0))
            observed = observe(units, units.count(), request, work.scratch)
        observed = with_history(work, settings, request, observed)
        level = _level(_sums(observed, observed.frame, 1))
        total = _total_error(work, settings, request, observed)

        # The largest first: if there are too few units for it, no search has been wasted.
        counts = sorted(set(settings.clusters), reverse=True)
        tried = [_try(work, settings, count, edges, later, observed, total) for count in counts]
        tried.reverse()
        work.fingerprints["outcomes"] = digest([each.sums for each in tried], observed.left_out)
        candidates = _candidates(settings, tried, observed)
        candidates[-1] |= total(observed.frame, None)
        advice = power.advise(candidates, settings.spillover)
        summary = {
            "metric": settings.metrics[0].name,
            "mean": level,
            "units": tried[0].fitted["units"],
            **advice,
            "left_out": observed.left_out,
            "warnings": power.cautions(advice, settings.alpha) + observed.warnings,
        }
        return Plan(work.publish(summary, describe))


def _total_error(
    work: Workspace, settings: PlanSettings, request: Request, observed: Observed
) -> _TotalError:
    if settings.events is None:
        return lambda units, clusters: {}
    with reading("events"):
        survey = survey_events(observed, request)
    work.fingerprints["events"] = survey.fingerprint
    work.warn([f"The total effect can't be planned. {why}" for why in survey.objections.values()])
    return partial(total_error, survey, settings.unit_covariates(observed), settings.goal)


def _try(
    work: Workspace,
    settings: PlanSettings,
    count: int,
    edges: Edges,
    later: Edges | None,
    observed: Observed,
    total: _TotalError,
) -> _Tried:
    with step(f"Trying {count:,} clusters"):
        measures = cluster(edges, None, settings.search(count), work.scratch)
        clusters = measures.per_unit.select("unit", "cluster")
        expected = measures.summary
        if later is not None:
            budget = task_edges_of(work.spark, settings.task_edges, later)
            expected = holdout(later, clusters, settings.model, work.scratch, budget)
        frame = observed.frame.drop("cluster").join(clusters, "unit", "inner")
        return _Tried(
            _sums(observed, frame, count), measures.summary, expected, total(frame, count)
        )


def _sums(observed: Observed, frame: DataFrame, clusters: int) -> ClusterSums:
    (metric,) = observed.metrics.values()
    return cluster_sums(frame, range(clusters), {"": metric | observed.adjusters})[""]


def _level(pooled: ClusterSums) -> float:
    """The metric's value in the past, once it is known to vary."""
    history = Trial(pooled, np.zeros(1))
    if not history.denominators.sum():
        raise InputError("The denominator of the ratio adds up to 0.")
    if not pooled.variance(history.null_residual()):
        raise InputError("The metric is the same for every unit, so it shows no noise to plan for.")
    return float(pooled.totals(pooled.column(OUTCOME)).sum() / history.denominators.sum())


def _candidates(
    settings: PlanSettings, tried: list[_Tried], observed: Observed
) -> list[dict[str, Any]]:
    designs = [(each, "leak") for each in tried] + [(tried[0], "leak_unit_randomized")]
    adjusters = list(observed.adjusters)
    return [
        power.candidate(
            each.sums,
            each.expected[key],
            settings.goal,
            adjusters,
            by_unit=key != "leak",
            active_share=each.expected["units"] / each.fitted["units"],
        )
        | {"leak_in_sample": each.fitted[key]}
        | each.total
        for each, key in designs
    ]
