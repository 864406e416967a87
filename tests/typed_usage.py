"""A user's script, which CI checks with `mypy --strict` against the wheel. It is never run.

Each line with an `ignore` is a mistake that must be found: an ignore that is not needed fails too.
"""

from pathlib import Path

import numpy as np
import scipy.sparse as sp  # type: ignore[import-untyped, unused-ignore]
from pyspark.sql import DataFrame
from typing_extensions import assert_type

import bipclust_spark as bc
from bipclust_spark import steps


def experiment(log: DataFrame, folder: Path) -> None:
    plan = bc.plan(log, "past.csv", metric="spend", clusters=[10, 20])
    assert_type(plan, bc.Plan)
    design = bc.design(log, plan.recommended_clusters, strata="pairs", out=folder)
    assert_type(design.assignment, DataFrame)
    assert_type(bc.open_design(folder), bc.Design)
    assert_type(bc.assign(design, seed=1, arms={"control": 1, "small": 1}).clusters, int)
    assert_type(bc.place(design, "arrivals.csv", time="ts").bias_removed, float | None)
    assert_type(bc.open_placer(folder), bc.Placer)
    assert_type(bc.open_placer(folder).arm("u42", item="i7"), str)
    print(bc.export(design, format="flagd", out=folder / "export").summary)
    print(bc.score(log, design).summary["leak"])
    try:
        analysis: bc.Analysis = bc.analyze(design, events=log, metric=["spend", "orders"])
    except bc.InputError as error:
        raise SystemExit(str(error)) from None
    effect: bc.Effect = analysis.effect("spend", "total")
    assert_type(effect.ci_low, float | None)


def graphs(log: DataFrame, design: bc.Design) -> None:
    assert_type(bc.fold(log, top=5), DataFrame)
    assert_type(steps.fold(steps.normalize(steps.edges(log))), DataFrame)
    print(bc.fold_graph(log).vertices, bc.clustered_graph(log, design).edges)


def studies() -> None:
    weights = sp.csr_array(np.eye(4))
    print(bc.partition(weights, 2, effort="fast").max(), bc.compare_designs(weights, 2))
    assert_type(bc.demo().analysis, bc.Analysis)
    print(bc.reproduce(study="ips", quick=True).summary)


def mistakes(log: DataFrame, design: bc.Design) -> None:
    bc.design(log, clustres=20)  # type: ignore[call-arg]
    bc.design(log, 20, effort="slow")  # type: ignore[arg-type]
    bc.analyse(design)  # type: ignore[attr-defined]
    print(design.asignment)  # type: ignore[attr-defined]
