"""Tables with a row or more for each unit: unit lists, assignments and outcomes."""

from __future__ import annotations

from collections.abc import Sequence

from pyspark.sql import DataFrame, SparkSession

from bipclust_spark.errors import InputError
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
            return read_table(spark, source, [Field(name, "unit", "id"), *others], dialect)
        except InputError as error:
            errors.append(error)
    # If the table has "unit", the last error is about something else, and is the one to mend.
    raise errors[0] if "column 'unit'" in str(errors[-1]) else errors[-1]
