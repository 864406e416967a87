"""Check a table of numbers, and aggregate its rows by unit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from bipclust_spark.analysis.combining import Values
from bipclust_spark.errors import InputError
from bipclust_spark.io.by_unit import read_by_unit
from bipclust_spark.io.id_checks import id_check, review_ids
from bipclust_spark.io.tables import Dialect, Field, Source, number_check, review_numbers
from bipclust_spark.randomization.assignment import split_by_unit

# Squares and fourth powers of outcomes must stay finite and nonzero.
_MAGNITUDES = (1e-50, 1e50)


class UnitTotals(NamedTuple):
    """`frame` has each `unit`, the number of its `rows`, and what `Values.by_unit` gives."""

    frame: DataFrame
    row_count: int  # the rows that have a unit
    blank_units: int  # and those that have none
    rows: DataFrame  # the checked rows themselves


class Checked(NamedTuple):
    """The rows of a table whose ids and numbers have been checked."""

    rows: DataFrame
    row_count: int
    named: int  # the rows that have a unit
    magnitudes: list[float]  # the largest absolute value of each number, or 1 if all are 0


def read_checked(
    spark: SparkSession,
    source: Source,
    unit: str,
    numbers: Sequence[Field],
    dialect: Dialect | None,
    others: Sequence[Field] = (),
) -> Checked:
    """Read `unit`, the `numbers` and the `others`, and check the ids and numbers in one pass."""
    ids = [Field(unit, "unit", "id"), *(field for field in others if field.kind == "id")]
    rows = read_by_unit(spark, source, unit, [*numbers, *others], dialect)
    row_count, named, kinds, checks, magnitudes = rows.agg(
        F.count("*"),
        F.count("unit"),
        id_check(ids),
        F.array(*map(number_check, numbers)),
        F.array(*(F.max(F.abs(field.alias)) for field in numbers)),
    ).collect()[0]
    review_ids(rows, ids, kinds)
    for field, found, largest in zip(numbers, checks, magnitudes, strict=True):
        review_numbers(rows, field, found)
        if largest and not _MAGNITUDES[0] <= largest <= _MAGNITUDES[1]:
            raise InputError(
                f"The largest value of {field.name!r} is {largest:g}. Rescale the column so that "
                f"it is between {_MAGNITUDES[0]:g} and {_MAGNITUDES[1]:g}."
            )
    return Checked(rows, row_count, named, [largest or 1.0 for largest in magnitudes])


def read_totals(
    spark: SparkSession,
    source: Source,
    unit: str,
    columns: Sequence[Values],
    dialect: Dialect | None,
    units: int,
    others: Sequence[Field] = (),
) -> UnitTotals:
    """The totals of `columns`, partitioned to be joined with a table of that many `units`."""
    fields = [Field(column.name, column.alias, "number") for column in columns]
    rows, row_count, named, magnitudes = read_checked(spark, source, unit, fields, dialect, others)
    totals = [F.count("*").alias("rows")]
    for column, largest in zip(columns, magnitudes, strict=True):
        totals += column.by_unit(largest)
    named_rows = rows.where(F.col("unit").isNotNull()).select("unit", *(f.alias for f in fields))
    by_unit = split_by_unit(named_rows, max(units, named)).groupBy("unit").agg(*totals)
    # Parts this small can be joined without a sort.
    return UnitTotals(by_unit.hint("shuffle_hash"), named, row_count - named, rows)
