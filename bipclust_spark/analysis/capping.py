"""Limit each unit's total at a quantile of the totals above 0, pooled over the arms.

Zeros are left out of the quantile because most units of a test buy nothing, and their share would
otherwise decide the cap. It does not depend on the arms, so the randomization test stays exact.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipclust_spark.analysis.outcomes import Metric, Observed
from bipclust_spark.analysis.quantiles import positive_quantiles
from bipclust_spark.graph.exact_sum import exact_sum


def capped(value: Column, cap: Column | float | None) -> Column:
    """`value`, or `cap` if that is less. Unlike with `least`, a null value stays null."""
    return value if cap is None else F.when(value > cap, cap).otherwise(value)


def caps_of(frame: DataFrame, columns: Sequence[Column], quantile: float) -> list[float | None]:
    """The cap of each column. One with no value above 0 has none."""
    stacked = frame.select(F.posexplode(F.array(*columns)).alias("key", "value"))
    found = positive_quantiles(stacked, quantile)
    return [found.get(key) for key in range(len(columns))]


def cap_outliers(observed: Observed, metrics: Sequence[Metric], quantile: float) -> Observed:
    """Cap each column of the metrics on its own, and record what that cut from each.

    The covariates are capped at their own quantile: one that kept its outliers would predict the
    capped outcome badly.
    """
    totals = {
        name: observed.metrics[metric.name][role]
        for metric in metrics
        for role, name in metric.columns.items()
    }
    # The value that stands in for a blank covariate has no part in its quantile.
    has_past = F.col("pre_rows").isNotNull() if "pre_rows" in observed.frame.columns else None
    past = [x if has_past is None else F.when(has_past, x) for x in observed.adjusters.values()]
    found = caps_of(observed.frame, [*totals.values(), *past], quantile)
    caps = dict(zip(totals, found, strict=False))
    limited = {
        metric.name: {
            role: capped(totals[name], caps[name]) for role, name in metric.columns.items()
        }
        for metric in metrics
    }
    adjusters = {
        name: capped(value, found[key])
        for key, (name, value) in enumerate(observed.adjusters.items(), len(totals))
    }
    cuts = _cuts(observed.frame, totals, caps)
    return replace(observed, metrics=limited, adjusters=adjusters, cuts=cuts)


def _cuts(
    frame: DataFrame, totals: Mapping[str, Column], caps: Mapping[str, float | None]
) -> list[dict[str, Any]]:
    largest = frame.agg(*(F.max(total) for total in totals.values())).collect()[0]
    sums = []
    for (name, total), top in zip(totals.items(), largest, strict=True):
        excess, scale = total - capped(total, caps[name]), abs(top or 1.0)
        counts = F.count(total), F.count_if(excess > 0)
        amounts = exact_sum(excess, scale), exact_sum(F.greatest(total, F.lit(0.0)), scale)
        sums.append(F.struct(*counts, *amounts))
    return [
        {
            "column": name,
            "cap": caps[name],
            "largest": top,
            "units": above,
            "share_of_units": above / units,
            "share_cut": cut / whole if whole else 0.0,
        }
        for name, top, (units, above, cut, whole) in zip(
            totals, largest, frame.agg(*sums).collect()[0], strict=True
        )
    ]
