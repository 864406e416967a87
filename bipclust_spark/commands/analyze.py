"""`bipclust analyze`: from an assignment and its outcomes to effects, checks and diagnostics."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from bipclust_spark.analysis import bias, checks
from bipclust_spark.analysis.cluster_sums import OUTCOME
from bipclust_spark.analysis.effects import Estimator, Row, effects
from bipclust_spark.analysis.estimators.base import Trial, cuped, dim
from bipclust_spark.analysis.estimators.exposure import corrected
from bipclust_spark.analysis.estimators.ips import ips_effect
from bipclust_spark.analysis.interference import Exposed, expose
from bipclust_spark.analysis.outcomes import Missing, Observed, observe
from bipclust_spark.analysis.reduction import cluster_sums
from bipclust_spark.commands import caveats
from bipclust_spark.commands.base import command
from bipclust_spark.commands.inputs import read_log
from bipclust_spark.commands.metrics import MetricSettings, conclude, digest
from bipclust_spark.commands.workspace import Workspace, workspace
from bipclust_spark.errors import InputError
from bipclust_spark.graph.edges import Edges
from bipclust_spark.graph.normalize import normalize
from bipclust_spark.progress import step
from bipclust_spark.randomization.assignment import Assignment, control_of, read_assignment
from bipclust_spark.report.analysis import describe
from bipclust_spark.report.document import Displayed, Report
from bipclust_spark.settings import MAX_SEED, OutputSettings, Source, option
from bipclust_spark.store.folder import Summary

ANALYSIS = "analysis.json"

_constant = partial(option, default=None, minimum=0, maximum=1e50)


@dataclass(frozen=True)
class AnalyzeSettings(MetricSettings, OutputSettings):
    assignment: Source = option(
        "a design's folder, or any table of units, clusters and arms", metavar="PATH", kw_only=False
    )
    outcomes: Source = option("the outcomes, in rows by unit", metavar="PATH", kw_only=False)
    missing: Missing = option("what becomes of a unit with no outcome", default="error")
    control: str | None = option(
        "the arm that the others are compared with (default: control)", default=None, metavar="ARM"
    )
    edges: Source | None = option(
        "the interaction log, for bias diagnostics and the exposure-corrected estimate",
        default=None,
        metavar="PATH",
    )
    gamma: float | None = _constant(
        "give the bias if outcomes have this slope in the exposure", metavar="G", minimum=-1e50
    )
    lipschitz: float | None = _constant(
        "bound the bias if no outcome is steeper than this in the exposure", metavar="L"
    )
    delta: float | None = _constant(
        "estimate by IPS, from units whose exposure is within this of their arm's",
        metavar="D",
        minimum=1e-9,
    )
    bound: float | None = _constant(
        "bound the bias if exposure beyond --delta moves an outcome by at most this", metavar="B"
    )
    seed: int = option(
        "seed of the simulated assignments", default=0, metavar="N", minimum=0, maximum=MAX_SEED
    )

    def check(self) -> None:
        super().check()
        for name in ("gamma", "lipschitz", "delta", "bound"):
            if getattr(self, name) is not None and self.edges is None:
                raise InputError(f"--{name} needs --edges.")
        if self.bound is not None and self.delta is None:
            raise InputError("--bound needs --delta.")


@dataclass(frozen=True, repr=False)
class Analysis(Displayed):
    """`summary` is the content of analysis.json."""

    summary: Summary

    @property
    def results(self) -> pd.DataFrame:
        """A row for each metric, arm and estimator."""
        return pd.DataFrame(self.summary["results"]).drop(columns="interference")

    def report(self) -> Report:
        return describe(self.summary)


class _Data(NamedTuple):
    assignment: Assignment
    control: str
    observed: Observed
    edges: Edges | None = None
    exposed: Exposed | None = None


@command(AnalyzeSettings)
def analyze(settings: AnalyzeSettings) -> Analysis:
    """Estimate each arm's effect on each metric, with intervals, checks and bias diagnostics."""
    with workspace(settings, ANALYSIS) as work:
        data = _read(work, settings)
        with step("Estimating the effects"):
            metrics, covariates = _trials(data)
            estimators = _estimators(settings, list(data.observed.adjusters))
            results = effects(metrics, estimators, settings.alpha, settings.seed)

        assignment, control, observed, edges, exposed = data
        log = edges.fingerprint if edges else None
        checked = {
            "provenance": checks.provenance(assignment, log),
            "sample_ratio": checks.sample_ratio(assignment, control, observed.present),
            "balance": checks.balance(covariates),
            "dominance": checks.dominance(metrics, assignment.clusters),
        }
        warnings = [warning for check in checked.values() for warning in check.warnings]
        warnings += checks.unconfirmed(results, settings.alpha) + checks.contradictions(results)
        warnings += observed.warnings
        if edges and exposed:
            warnings += exposed.warnings + caveats.blank_rows(edges.left_out)
        summary = {
            "results": results,
            **_shape(assignment, control),
            "checks": {name: check.rows for name, check in checked.items()},
            "interference": exposed and _interference(settings, assignment, exposed, results),
            "left_out": observed.left_out,
            "warnings": warnings,
        }
        outcomes = digest((trial.sums for trial in metrics.values()), observed.left_out)
        fingerprints = {"assignment": assignment.fingerprint, "outcomes": outcomes, "edges": log}
        return Analysis(conclude(work, summary, fingerprints, describe))


def _read(work: Workspace, settings: AnalyzeSettings) -> _Data:
    with step("Reading the assignment"):
        assignment = read_assignment(
            work.spark, settings.assignment, unit=settings.unit, dialect=settings.dialect
        )
        control = control_of(assignment.arms, settings.control)
    with step("Joining the outcomes"):
        request = settings.request(settings.outcomes, settings.missing)
        units, count = assignment.frame, int(assignment.sizes.sum())
        if settings.edges is None:
            observed = observe(units.drop("arm"), count, request, work.scratch, ids=False)
            return _Data(assignment, control, observed)
        observed = observe(units, count, request, work.scratch)
    edges = read_log(work, settings, settings.edges)
    with step("Measuring the exposure"):
        shares = normalize(edges, settings.model, work.scratch)
        exposed = expose(
            observed.frame, shares, assignment, control, work.scratch, settings.delta, settings.seed
        )
    return _Data(assignment, control, observed, edges, exposed)


def _trials(data: _Data) -> tuple[dict[str, Trial], dict[str, Trial]]:
    """A trial for each metric, and one for each covariate as if it were a metric."""
    assignment, control, observed, _, exposed = data
    shared = observed.adjusters | (exposed.columns if exposed else {})
    blocks = {("metric", name): columns | shared for name, columns in observed.metrics.items()}
    blocks |= {("covariate", name): {OUTCOME: x} for name, x in observed.covariates.items()}
    sums = cluster_sums((exposed or observed).frame, assignment.clusters, blocks)
    trials: dict[str, dict[str, Trial]] = {"metric": {}, "covariate": {}}
    for (kind, name), each in sums.items():
        trials[kind][name] = Trial(each, assignment.arms, control)
    return trials["metric"], trials["covariate"]


def _estimators(settings: AnalyzeSettings, adjusters: list[str]) -> list[Estimator]:
    estimators = [Estimator("dim", dim, tested_with=())]
    if adjusters:
        estimators.append(Estimator("cuped", partial(cuped, covariates=adjusters), adjusters))
    if settings.edges is not None:
        estimators.append(Estimator("exposure", partial(corrected, covariates=adjusters)))
    if settings.delta is not None:
        estimators.append(Estimator("ips", ips_effect))
    return estimators


def _shape(assignment: Assignment, control: str) -> dict[str, Any]:
    sizes = {arm: assignment.sizes[assignment.arms == arm] for arm in sorted(set(assignment.arms))}
    return {
        "units": int(assignment.sizes.sum()),
        "clusters": len(assignment.clusters),
        "control": control,
        "arms": {arm: {"clusters": len(n), "units": int(n.sum())} for arm, n in sizes.items()},
    }


def _interference(
    settings: AnalyzeSettings, assignment: Assignment, exposed: Exposed, results: list[Row]
) -> dict[str, Any]:
    constants = {name: getattr(settings, name) for name in ("gamma", "lipschitz", "delta", "bound")}
    leak, clusters = exposed.summary["leak"], len(assignment.clusters)
    factor = bias.bias_factor(leak, clusters)
    plain = [row for row in results if row["estimator"] == "dim"]
    return {
        **exposed.summary,
        **bias.biases(leak, clusters, **constants),
        "sensitivity": [bias.sensitivity(row, factor, settings.gamma) for row in plain],
    }
