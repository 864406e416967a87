"""`bipclust demo`: plan, design, run and analyze an experiment whose true effect is known."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame

from bipclust_spark.commands.analyze import AnalyzeSettings, analyze
from bipclust_spark.commands.base import command
from bipclust_spark.commands.design import DesignSettings, design
from bipclust_spark.commands.plan import PlanSettings, plan
from bipclust_spark.commands.workspace import Workspace, workspace
from bipclust_spark.progress import step
from bipclust_spark.redaction import redact
from bipclust_spark.results import Demo
from bipclust_spark.settings import MAX_SEED, OutputSettings, option
from bipclust_spark.store.folder import Summary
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


@command(DemoSettings, needs_out=False)
def demo(settings: DemoSettings) -> Demo:
    """Go from a made-up log to a decision, and set the true effect beside the estimates."""
    with workspace(settings, "demo.json", _TABLES) as work:
        work.finished()  # This refuses another demo's folder before any step changes it.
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
        }
        folder = settings.out and redact(str(settings.out))

        def result(summary: Summary) -> Demo:
            return Demo(summary, planned, designed, analysis, folder or None)

        return result(work.publish(summary, lambda summary: result(summary).report()))


def _kept(work: Workspace, table: pd.DataFrame, name: str) -> DataFrame:
    return work.keep(work.spark.createDataFrame(table).coalesce(1), name)
