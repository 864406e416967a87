"""`bipclust demo`: plan, design, run and analyze an experiment whose true effect is known."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame

from bipclust_spark.commands.analyze import Analysis, AnalyzeSettings, analyze
from bipclust_spark.commands.base import command
from bipclust_spark.commands.design import DesignSettings, design
from bipclust_spark.commands.plan import Plan, PlanSettings, plan
from bipclust_spark.commands.stored import Design
from bipclust_spark.commands.workspace import Workspace, workspace
from bipclust_spark.progress import step
from bipclust_spark.redaction import redact
from bipclust_spark.report.demo import describe
from bipclust_spark.report.document import Displayed, Report
from bipclust_spark.settings import MAX_SEED, OutputSettings, option
from bipclust_spark.store.folder import Summary, stamped
from bipclust_spark.study import coupon

_UNITS = 6000
_TABLES = ("orders", "later", "history", "outcomes")
_PLAN: dict[str, Any] = {"clusters": (20, 60), "spillover": coupon.SPILLOVER}
_METRIC: dict[str, Any] = {"metric": ("spend",), "covariate": ("spend_before",)}


@dataclass(frozen=True)
class DemoSettings(OutputSettings):
    seed: int = option(
        "seed of the marketplace and of the design",
        default=0,
        metavar="N",
        minimum=0,
        maximum=MAX_SEED,
    )

    def for_step(self, folder: str) -> dict[str, Any]:
        """What a step takes from the demo's settings. Its result goes to `folder` inside `out`."""
        out = self.out and f"{os.fspath(self.out).rstrip('/')}/{folder}"
        return {"out": out, "overwrite": self.overwrite, "scratch": self.scratch, "seed": self.seed}


@dataclass(frozen=True, repr=False)
class Demo(Displayed):
    """`summary` is the content of demo.json. Each step's own result stands beside it."""

    summary: Summary
    plan: Plan
    design: Design
    analysis: Analysis
    folder: str | None = None

    def report(self) -> Report:
        steps = self.plan.summary, self.design.summary, self.analysis.summary
        return describe(self.summary, *steps, self.folder)


@command(DemoSettings, needs_out=False)
def demo(settings: DemoSettings) -> Demo:
    """Go from a made-up log to a decision, and set the true effect beside the estimates."""
    with workspace(settings, "demo.json", _TABLES) as work:
        if work.output:
            work.output.finished(settings.identity())  # Refuse before any step's folder changes.
        with step("Making a marketplace"):
            market = coupon.Coupon(_UNITS, settings.seed)
            orders = _kept(work, market.orders(0), "orders")
            later = _kept(work, market.orders(1), "later")
            history = _kept(work, market.history(), "history")

        logs: dict[str, Any] = {"edges": orders, "holdout": later}
        planned = plan.run(
            PlanSettings(outcomes=history, **logs, **_PLAN, **_METRIC, **settings.for_step("plan"))
        )
        clusters = planned.summary["recommended"]["clusters"]
        designed = design.run(
            DesignSettings(clusters=clusters, **logs, **settings.for_step("design"))
        )
        with step("Running the experiment"):
            arms = {row.unit: row.arm for row in designed.assignment.collect()}
            outcomes = _kept(work, market.outcomes(arms), "outcomes")
        tables: dict[str, Any] = {"assignment": designed.assignment, "outcomes": outcomes}
        analysis = analyze.run(
            AnalyzeSettings(edges=later, **tables, **_METRIC, **settings.for_step("analysis"))
        )

        summary = {
            "true_effect": coupon.EFFECT,
            "direct_effect": coupon.DIRECT,
            "spillover": coupon.SPILLOVER,
            "unit_level_estimate": market.unit_level_estimate(),
            "settings": settings.record(),
        }
        made = Demo(stamped(summary), planned, designed, analysis)
        if work.output is None:
            return made
        made = replace(made, folder=redact(str(settings.out)))
        work.output.publish(made.summary, settings.identity(), made.report().page())
        return made


def _kept(work: Workspace, table: pd.DataFrame, name: str) -> DataFrame:
    return work.keep(work.spark.createDataFrame(table).coalesce(1), name)
