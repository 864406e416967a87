"""The error that `total` would have under a design, from the events of a past period."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipclust_spark.analysis.estimators.total import TotalFit
from bipclust_spark.analysis.events.draw import Draw
from bipclust_spark.analysis.events.reading import Survey
from bipclust_spark.analysis.events.spark import event_sums
from bipclust_spark.analysis.events.summary import foreign_share
from bipclust_spark.analysis.power import Goal
from bipclust_spark.analysis.trial import NotEstimable
from bipclust_spark.randomization.arms import CONTROL, TREATMENT, draw_arms
from bipclust_spark.randomization.assignment import by_cluster
from bipclust_spark.randomization.law import Randomization

# Unit-level randomization is approximated by this many random groups of units. That is accurate
# except for the most popular items.
_LOTS = 50_000


def total_error(
    survey: Survey,
    covariates: Sequence[Column],
    goal: Goal,
    units: DataFrame,
    clusters: int | None,
) -> dict[str, Any]:
    """A candidate's keys for `total`. `units` has a `cluster` from 0, unless `clusters` is None.

    The standard error is the spread of the estimate over all draws of the arms, with no effect.
    One draw stands for all of them in how much the exposure varies.
    """
    keys = ("std_error_total", "mde_total", "foreign_share")
    if survey.objections:
        return dict.fromkeys(keys)
    count = clusters or _LOTS
    if clusters is None:
        units = units.withColumn("cluster", F.pmod(F.xxhash64("unit"), F.lit(count)).cast("int"))
    treated, untreated = goal.split(count)
    arms = draw_arms(count, {TREATMENT: treated, CONTROL: untreated}, seed=0)
    draw = Draw.of(Randomization.of(np.asarray(arms, dtype=str)), CONTROL)
    sums = event_sums(
        survey.log, units.withColumn("batch", by_cluster(draw.batch)), covariates, draw
    )
    try:
        error = TotalFit(sums, *survey.columns.values()).null_std_error()
    except NotEstimable:
        return dict.fromkeys(keys)
    mde = goal.mde(error, clusters or round(sums.unit_count))
    return dict(zip(keys, (error, mde, foreign_share(sums)), strict=True))
