"""From outcome tables to one row for each assigned unit, with an account of what was missing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import pandas as pd
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from bipclust_spark.analysis.cluster_sums import DENOMINATOR, OUTCOME
from bipclust_spark.errors import InputError
from bipclust_spark.graph.exact_sum import exact_sum
from bipclust_spark.io.by_unit import read_by_unit
from bipclust_spark.io.tables import Dialect, Field, Source, number_check, refuse_bad_number
from bipclust_spark.randomization.assignment import split_by_unit
from bipclust_spark.store.scratch import Scratch

Missing = Literal["error", "drop", "zero"]

# Squares and fourth powers of outcomes must stay finite and nonzero.
_MAGNITUDES = (1e-50, 1e50)


class Metric(NamedTuple):
    """The mean of a column over the units, or the ratio of the sums of two."""

    name: str
    numerator: str
    denominator: str | None = None

    @property
    def columns(self) -> dict[str, str]:
        """The user's column for each role."""
        below = {} if self.denominator is None else {DENOMINATOR: self.denominator}
        return {OUTCOME: self.numerator, **below}


@dataclass(frozen=True)
class Request:
    """What to read. Covariates are columns of `pre_period` if it is given, else of `outcomes`."""

    outcomes: Source
    metrics: Sequence[Metric]
    covariates: Sequence[str] = ()
    pre_period: Source | None = None
    missing: Missing = "error"
    unit: str = "unit"
    dialect: Dialect | None = None

    @property
    def outcome_aliases(self) -> dict[str, str]:
        """Users' names never become the names of our columns."""
        names = dict.fromkeys(name for metric in self.metrics for name in metric.columns.values())
        return {name: f"y{number}" for number, name in enumerate(names)}

    @property
    def covariate_aliases(self) -> dict[str, str]:
        return {name: f"x{number}" for number, name in enumerate(dict.fromkeys(self.covariates))}


@dataclass(frozen=True)
class Observed:
    """`frame` has a row for each assigned unit. The columns here are expressions on it."""

    frame: DataFrame
    metrics: dict[str, dict[str, Column]]  # by metric and role; null for a unit that is dropped
    covariates: dict[str, Column]  # by the user's name
    adjusters: dict[str, Column]  # what CUPED regresses on
    present: pd.DataFrame  # by cluster and metric, how many units have a value
    left_out: dict[str, int]
    warnings: list[str]


def observe(
    units: DataFrame, count: int, request: Request, scratch: Scratch, *, ids: bool = True
) -> Observed:
    """Join `count` units (`unit`, `cluster`, ...) with their outcomes. A unit's rows add up.

    The `ids` are most of the bytes, and can be dropped if nothing more is to be joined.
    """
    outcomes, covariates = request.outcome_aliases, request.covariate_aliases
    inline = covariates if request.pre_period is None else {}
    read = partial(_read, request=request, spark=scratch.spark, units=count)
    rows, row_count, blank_units = read(request.outcomes, outcomes | inline)
    joined = split_by_unit(units, max(count, row_count)).join(rows, "unit", "left")
    if request.pre_period is not None:
        earlier = read(request.pre_period, covariates).totals
        joined = joined.join(earlier.drop("rows"), "unit", "left")
    frame = scratch.checkpoint(joined if ids else joined.drop("unit"), "observed")

    census = _census(frame, request)
    matched = int(census["rows"].sum())
    if not matched:
        raise InputError(
            "No unit of the outcomes is in the experiment. Do the ids match? The outcomes have "
            f"{_examples(rows)}; the experiment has {_examples(units)}."
        )
    present = pd.DataFrame({m.name: census[f"has{n}"] for n, m in enumerate(request.metrics)})
    left_out = {"blank_unit": blank_units, "not_assigned": row_count - blank_units - matched}
    warnings = _left_out_warnings(left_out, census, outcomes)
    warnings += _missing_warnings(joined, request, present, count)
    values, adjusters, cautions = _covariates(census, request)
    metrics = {metric.name: _values(metric, request) for metric in request.metrics}
    return Observed(frame, metrics, values, adjusters, present, left_out, warnings + cautions)


class _Table(NamedTuple):
    totals: DataFrame
    row_count: int
    blank_units: int


def _read(
    source: Source, aliases: dict[str, str], request: Request, spark: SparkSession, units: int
) -> _Table:
    """Check a table's numbers, and total them by unit."""
    fields = [Field(name, alias, "number") for name, alias in aliases.items()]
    rows = read_by_unit(spark, source, request.unit, fields, request.dialect)
    row_count, named, bad, magnitudes = rows.agg(
        F.count("*"),
        F.count("unit"),
        F.array(*map(number_check, fields)),
        F.array(*(F.max(F.abs(field.alias)) for field in fields)),
    ).collect()[0]

    totals = [F.count("*").alias("rows")]
    for field, text, largest in zip(fields, bad, magnitudes, strict=True):
        refuse_bad_number(field, text)
        if largest and not _MAGNITUDES[0] <= largest <= _MAGNITUDES[1]:
            raise InputError(
                f"The largest value of {field.name!r} is {largest:g}. Rescale the column so that "
                f"it is between {_MAGNITUDES[0]:g} and {_MAGNITUDES[1]:g}."
            )
        value = F.col(field.alias)
        totals.append(exact_sum(value, largest or 1.0).alias(field.alias))
        if field.alias in request.covariate_aliases.values():
            totals.append(F.min(value).alias(f"{field.alias}_least"))
            totals.append((F.min(value) < F.max(value)).alias(f"{field.alias}_varies"))
        else:
            totals.append((F.count(value) < F.count("*")).alias(f"{field.alias}_gaps"))
    named_rows = rows.where(F.col("unit").isNotNull()).select("unit", *aliases.values())
    by_unit = split_by_unit(named_rows, max(units, row_count)).groupBy("unit").agg(*totals)
    # Parts this small can be joined without a sort.
    return _Table(by_unit.hint("shuffle_hash"), row_count, row_count - named)


def _census(frame: DataFrame, request: Request) -> pd.DataFrame:
    """Count, for each cluster, what the join found."""
    counts = {"size": F.count("*"), "found": F.count("rows"), "rows": F.sum("rows")}
    for number, metric in enumerate(request.metrics):
        counts[f"has{number}"] = F.count_if(_has(metric, request))
    for alias in request.outcome_aliases.values():
        counts[f"{alias}_gaps"] = F.count_if(F.col(f"{alias}_gaps") & F.col(alias).isNotNull())
    for alias in request.covariate_aliases.values():
        counts[alias] = F.count(alias)
        counts[f"{alias}_varies"] = F.count_if(f"{alias}_varies")
        counts[f"{alias}_least"] = F.min(f"{alias}_least")
    columns = [column.alias(name) for name, column in counts.items()]
    table: pd.DataFrame = frame.groupBy("cluster").agg(*columns).toPandas()
    return table.set_index("cluster")


def _has(metric: Metric, request: Request) -> Column:
    aliases = [request.outcome_aliases[name] for name in metric.columns.values()]
    return F.col(aliases[0]).isNotNull() & F.col(aliases[-1]).isNotNull()


def _values(metric: Metric, request: Request) -> dict[str, Column]:
    columns = {role: F.col(request.outcome_aliases[name]) for role, name in metric.columns.items()}
    if request.missing == "zero":
        return {role: F.coalesce(column, F.lit(0.0)) for role, column in columns.items()}
    return columns


def _left_out_warnings(
    left_out: dict[str, int], census: pd.DataFrame, aliases: dict[str, str]
) -> list[str]:
    reasons = {"blank_unit": "have no unit", "not_assigned": "are of units not in the experiment"}
    warnings = [
        f"Outcome rows that {reasons[reason]} were left out: {count:,}."
        for reason, count in left_out.items()
        if count
    ]
    return warnings + [
        f"Units with {name!r} blank in only some rows count with their other rows: {count:,}."
        for name, alias in aliases.items()
        if (count := int(census[f"{alias}_gaps"].sum()))
    ]


def _missing_warnings(
    frame: DataFrame, request: Request, present: pd.DataFrame, units: int
) -> list[str]:
    warnings = []
    for metric in request.metrics:
        if not (lost := units - int(present[metric.name].sum())):
            continue
        fact = f"{metric.name!r} is blank or absent for {lost:,} of {units:,} units"
        if lost == units:
            raise InputError(f"{fact}.")
        if request.missing == "error":
            raise InputError(
                f"{fact}, such as {_examples(frame.where(~_has(metric, request)))}. Pass "
                "--missing zero if no value means none (no purchase), or --missing drop to leave "
                "those units out."
            )
        fate = "count as 0" if request.missing == "zero" else "are left out"
        warnings.append(f"{fact}, which {fate}.")
    return warnings


def _covariates(
    census: pd.DataFrame, request: Request
) -> tuple[dict[str, Column], dict[str, Column], list[str]]:
    """Each covariate without blanks, the regressors that stand for them, and warnings.

    Blanks get an indicator of their own, which loses no unit and biases nothing. But where units
    with no outcome row count as 0, that indicator would give away the outcome itself.
    """
    inline, units = request.pre_period is None, int(census["size"].sum())
    tells_outcome = inline and request.missing == "zero" and census["found"].sum() < units
    values, adjusters, warnings = {}, {}, []
    for name, alias in request.covariate_aliases.items():
        blanks = units - int(census[alias].sum())
        if blanks == units:
            raise InputError(f"The covariate {name!r} has no value for any unit of the experiment.")
        # A value that was joined onto each outcome row must not grow with the number of rows.
        repeated = inline and not census[f"{alias}_varies"].sum()
        value = F.col(f"{alias}_least" if repeated else alias)
        filler = 0.0 if tells_outcome else float(census[f"{alias}_least"].min())
        values[name] = adjusters[alias] = F.coalesce(value, F.lit(filler))
        if tells_outcome:
            warnings.append(
                f"The covariate {name!r} counts as 0 for units with no outcome row. Unless it "
                "truly was 0, the adjusted figures are biased: give it for all in --pre-period."
            )
        elif blanks:
            values[name] = value
            adjusters[f"{alias}_blank"] = value.isNull().cast("double")
    return values, adjusters, warnings


def _examples(frame: DataFrame) -> str:
    rows = frame.select("unit").orderBy("unit").limit(3).collect()
    return ", ".join(repr(row.unit[:60]) for row in rows) or "no unit"
