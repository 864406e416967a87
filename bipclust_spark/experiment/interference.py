"""What the graph adds to an analysis: each unit's exposure, and how it fell out by arm."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipclust_spark.errors import InputError
from bipclust_spark.experiment.assignment import Assignment
from bipclust_spark.experiment.corrected import exposure_columns
from bipclust_spark.experiment.ips import WEIGHT, ips_weights, is_pure
from bipclust_spark.experiment.propensity import propensities
from bipclust_spark.graph.exposure import cells, exposures
from bipclust_spark.graph.shares import Shares
from bipclust_spark.graph.sums import exact_sum
from bipclust_spark.io.scratch import Scratch

DELTAS = (0.1, 0.3, 0.5)
TINY_PROPENSITY = 0.01
_BINS = 20


@dataclass(frozen=True)
class Exposed:
    """The units with their exposure. `columns` are for the sums; `summary` is ready for JSON."""

    frame: DataFrame
    columns: dict[str, Column]
    summary: dict[str, Any]
    warnings: list[str]


def expose(
    units: DataFrame,
    shares: Shares,
    assignment: Assignment,
    control: str,
    scratch: Scratch,
    *,
    delta: float | None = None,
    seed: int = 0,
) -> Exposed:
    """Add exposures to `units` (`unit`, `arm`, ...), and for a `delta` the weights of IPS."""
    arms = [control, *sorted(set(assignment.arms) - {control})]
    graph = cells(shares, assignment.frame, scratch)
    measured = exposures(graph, arms)
    if delta is not None:
        measured = measured.join(propensities(graph, assignment, delta, seed), "unit", "left")
    frame = units.join(measured, "unit", "left").fillna(0, measured.drop("unit").columns)
    frame = scratch.cut(frame, "exposed")

    set_by = {arm: F.col(f"set_by_{number}") for number, arm in enumerate(arms)}
    reach = sum(set_by.values(), F.lit(0.0))
    foreign = sum(
        (F.when(F.col("arm") != a, x).otherwise(0.0) for a, x in set_by.items()), F.lit(0.0)
    )
    columns = exposure_columns({arm: set_by[arm] for arm in arms[1:]}, reach, F.log1p("degree"))
    doses = [F.col(f"dosed_by_{number}") for number in range(len(arms))]
    # On the paper's scale, where control is -1 and any treatment is 1.
    totals = {
        "exposure": reach - 2 * set_by[control],
        "dose": sum(doses[1:], -doses[0]),
        "foreign": foreign,
        "leak": F.col("leak"),
    }
    deltas = sorted({*DELTAS, delta or DELTAS[0]})
    flags = {f"pure {each}": is_pure(foreign, each) for each in deltas}
    if delta is not None:
        # Given its own arm, whose chance is known, only a unit's purity is left to simulate.
        names, counts = np.unique(assignment.arms, return_counts=True)
        odds = [
            F.when(F.col("arm") == a, float(counts.sum() / n))
            for a, n in zip(names, counts, strict=True)
        ]
        pure = is_pure(foreign, delta).cast("double")
        columns[WEIGHT] = F.coalesce(*odds) * ips_weights(pure, F.col("hits"), F.col("draws"))
        flags["tiny"] = F.col("hits") < TINY_PROPENSITY * F.col("draws")

    treated = F.when(reach > 0, 1 - set_by[control] / reach)
    table = _tabulate(frame, treated, totals, flags)
    linked = int(table.loc[table["bin"].notna(), "units"].sum())
    if not linked:
        raise InputError("No unit of --edges is in the assignment. Do the ids match?")
    outside = shares.units.where(F.col("degree") > 0).count() - linked
    summary = {
        "leak": max(float(table["leak"].sum() / table["units"].sum()), 0.0),
        "units_without_edges": int(table["units"].sum()) - linked,
        "units_not_assigned": outside,
        "arms": {arm: _describe(table[table["arm"] == arm], deltas) for arm in arms},
    }
    if delta is not None:
        summary["tiny_propensity_share"] = float(table["tiny"].sum() / table["units"].sum())
    return Exposed(frame, columns, summary, _warnings(summary))


def _tabulate(
    frame: DataFrame, treated: Column, totals: dict[str, Column], flags: dict[str, Column]
) -> pd.DataFrame:
    """Sums by arm and by bin of the treated share of exposure. Units without edges have no bin."""
    largest = frame.agg(*(F.max(F.abs(total)) for total in totals.values())).collect()[0]
    bin_ = F.when(treated.isNotNull(), F.least(F.floor(treated * _BINS), F.lit(_BINS - 1)))
    table = frame.groupBy("arm", bin_.alias("bin")).agg(
        F.count("*").alias("units"),
        F.sum("degree").alias("edges"),
        *(
            exact_sum(totals[name], top or 1.0).alias(name)
            for name, top in zip(totals, largest, strict=True)
        ),
        *(F.count_if(flag).alias(name) for name, flag in flags.items()),
    )
    return table.toPandas().sort_values(["arm", "bin"])


def _describe(arm: pd.DataFrame, deltas: list[float]) -> dict[str, Any]:
    units, binned = arm["units"].sum(), arm.dropna(subset=["bin"])

    def mean(name: str, count: int) -> float | None:
        return float(arm[name].sum() / count) if count else None

    histogram = np.bincount(binned["bin"].to_numpy(int), binned["units"].to_numpy(), _BINS)
    return {
        "dose": mean("dose", arm["edges"].sum()),
        "exposure": mean("exposure", binned["units"].sum()),
        "foreign": mean("foreign", units),
        "pure": [{"delta": each, "share": mean(f"pure {each}", units)} for each in deltas],
        "histogram": histogram.astype(int).tolist(),
    }


def _warnings(summary: dict[str, Any]) -> list[str]:
    warnings = []
    if outside := summary["units_not_assigned"]:
        warnings.append(
            f"Units of the edges that are not in the experiment: {outside:,}. The total effect "
            "here is that of treating all assigned units, and leaves those as they are."
        )
    if tiny := summary.get("tiny_propensity_share"):
        warnings.append(
            f"{tiny:.1%} of the units had under a {TINY_PROPENSITY:.0%} chance to be pure in "
            "their arm. The IPS estimate misses or overweights them, so don't rely on it or its interval."
        )
    return warnings
