"""Dated pre-period rows, made on Spark into the forecasts of `forecast`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipclust_spark.analysis import forecast
from bipclust_spark.analysis.capping import capped, caps_of
from bipclust_spark.analysis.cluster_sums import DENOMINATOR, OUTCOME
from bipclust_spark.analysis.outcomes import Metric, Observed, Request
from bipclust_spark.analysis.reduction import cluster_sums
from bipclust_spark.analysis.trial import forecast_name
from bipclust_spark.analysis.unit_totals import read_checked
from bipclust_spark.errors import InputError
from bipclust_spark.graph.exact_sum import exact_sum
from bipclust_spark.io import notes
from bipclust_spark.io.matching import compare_units
from bipclust_spark.io.moments import DAY, moment_text
from bipclust_spark.io.tables import Field, Source
from bipclust_spark.io.times import read_times
from bipclust_spark.store.scratch import Scratch

_STEPS = range(len(forecast.HALF_LIVES))


def read_pre_period(
    source: Source,
    request: Request,
    time: str,
    time_format: str | None,
    scratch: Scratch,
    launch: float | None,
) -> DataFrame:
    """Each `unit`'s decayed sums of the metrics' columns, as `past_{alias}_{step}`.

    `launch` is the start of the test's first day, if it is known. Rows after that day are refused.
    """
    numbers = [Field(name, alias, "number") for name, alias in request.outcome_aliases.items()]
    moment = Field(time, "time", "time")
    checked = read_checked(scratch.spark, source, request.unit, numbers, request.dialect, [moment])
    times = read_times(checked.rows, moment, time_format)
    if times.first is None or times.last is None:
        raise InputError(f"No row has a time in {time!r}.")
    if launch is not None and times.last >= launch + DAY:
        raise InputError(
            f"Its rows go on to {moment_text(times.last)}, and the test began on "
            f"{moment_text(launch)[:10]}. CUPED would take the effect itself out: remove them."
        )
    if times.blank:
        notes.warn(f"Rows with no time were left out: {times.blank:,}.")
    age, span = times.last - F.col("time"), times.last - times.first
    sums = [
        exact_sum(F.col(field.alias) * forecast.decay(age, span, half_life), largest).alias(
            f"past_{field.alias}_{step}"
        )
        for field, largest in zip(numbers, checked.magnitudes, strict=True)
        for step, half_life in enumerate(forecast.HALF_LIVES)
    ]
    return times.rows.dropna(subset=["unit", "time"]).groupBy("unit").agg(*sums)


def with_forecasts(
    observed: Observed,
    history: DataFrame,
    request: Request,
    scratch: Scratch,
    *,
    fitted: bool,
    cap: float | None = None,
) -> Observed:
    """Add each metric's forecast as a covariate. `observed.frame` must have the units' ids.

    Unless it may be `fitted` to the outcomes, the forecast is the past's middle sum. A timeline
    needs that, because a day's interval must not depend on the days after it. With `cap`, the
    forecasts are capped at that quantile, as the outcomes are.
    """
    past = history.drop("unit").columns
    frame = observed.frame.join(history.withColumn("has_past", F.lit(1.0)), "unit", "left")
    frame = scratch.checkpoint(frame.fillna(0.0, [*past, "has_past"]), "history")
    if frame.where(F.col("has_past") > 0).isEmpty():
        unmatched = compare_units(frame, history)
        raise InputError(
            f"None of its units is in the experiment. Do the ids match? It has {unmatched.right}; "
            f"the experiment has {unmatched.left}."
        )

    forecasts = _forecasts(frame, observed, request, fitted)
    if cap is not None:
        caps = zip(forecasts, caps_of(frame, list(forecasts.values()), cap), strict=True)
        forecasts = {name: capped(forecasts[name], limit) for name, limit in caps}
    aliases = {name: f"forecast_{number}" for number, name in enumerate(forecasts)}
    frame = frame.withColumns({aliases[name]: value for name, value in forecasts.items()})
    frame = _with_cluster_means(frame.drop(*past), list(aliases.values()))
    how = "a forecast from" if fitted else "a sum of"
    notes.decided("forecast", f"CUPED adjusts each metric for {how} the unit's dated rows.")
    names = {forecast_name(metric): alias for metric, alias in aliases.items()}
    return replace(
        observed,
        frame=scratch.checkpoint(frame, "forecasts"),
        covariates={name: F.col(alias) for name, alias in names.items()},
        adjusters={name: F.col(f"{alias}_mean") for name, alias in names.items()},
    )


def _forecasts(
    frame: DataFrame, observed: Observed, request: Request, fitted: bool
) -> dict[str, Column]:
    """By metric. That of a ratio R is for numerator - R x denominator, with R from the past."""
    sums = {
        name: [F.col(f"past_{alias}_{step}") for step in _STEPS]
        for name, alias in request.outcome_aliases.items()
    }
    levels = {name: {OUTCOME: F.abs(values[forecast.MIDDLE])} for name, values in sums.items()}
    pooled = frame.withColumn("cluster", F.lit(0))
    means = {
        name: each.mean(each.column(OUTCOME))
        for name, each in cluster_sums(pooled, [0], levels).items()
    }

    def linearized(metric: Metric, columns: Mapping[str, Column]) -> Column:
        if metric.denominator is None:
            return columns[OUTCOME]
        ratio = means[metric.numerator] / (means[metric.denominator] or 1.0)
        return columns[OUTCOME] - ratio * columns[DENOMINATOR]

    if not fitted:
        middle = {name: values[forecast.MIDDLE] for name, values in sums.items()}
        return {
            each.name: linearized(each, {role: middle[c] for role, c in each.columns.items()})
            for each in request.metrics
        }
    regressors, regressions = {}, {}
    for metric in request.metrics:
        own = [
            x for name in metric.columns.values() for x in forecast.features(sums[name], _greatest)
        ]
        regressors[metric.name] = [F.col("has_past"), *own]
        regressions[metric.name] = forecast.regression_columns(
            regressors[metric.name],
            linearized(metric, observed.metrics[metric.name]),
            levels[metric.numerator][OUTCOME],
            means[metric.numerator],
        )
    return {
        name: sum(
            (float(b) * x for b, x in zip(forecast.slopes(each), regressors[name], strict=True)),
            F.lit(0.0),
        )
        for name, each in cluster_sums(pooled, [0], regressions).items()
    }


def _greatest(column: Column, value: float) -> Column:
    return F.greatest(column, F.lit(value))


def _with_cluster_means(frame: DataFrame, names: list[str]) -> DataFrame:
    largest = frame.agg(*(F.max(F.abs(name)) for name in names)).collect()[0]
    means = [
        (exact_sum(F.col(name), top or 1.0) / F.count("*")).alias(f"{name}_mean")
        for name, top in zip(names, largest, strict=True)
    ]
    return frame.join(frame.groupBy("cluster").agg(*means), "cluster")
