"""Tables with a row or more for each unit: unit lists, assignments and outcomes."""

from __future__ import annotations

from collections.abc import Sequence

from pyspark.sql import DataFrame, SparkSession

from bipclust_spark.errors import InputError
from bipclust_spark.io import notes
from bipclust_spark.io.tables import Dialect, Field, Source, read_table


def read_by_unit(
    spark: SparkSession,
    source: Source,
    unit: str,
    others: Sequence[Field] = (),
    dialect: Dialect | None = None,
) -> DataFrame:
    """Read a table whose units are in the column `unit` names, or else in one called "unit"."""
    errors: list[InputError] = []
    for name in dict.fromkeys([unit, "unit"]):
        try:
            rows = read_table(spark, source, [Field(name, "unit", "id"), *others], dialect)
        except InputError as error:
            errors.append(error)
            continue
        if name != unit:
            text = f"There is no column {unit!r}, so the units were taken from the column 'unit'."
            notes.decided("unit_column", text, name)
        return rows
    # If the table has "unit", the last error is about something else, and is the one to report.
    raise errors[0] if "column 'unit'" in str(errors[-1]) else errors[-1]
