"""One double for each number, whatever the type of its column."""

from __future__ import annotations

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from bipclust_spark.io.text import marks


def number_value(column: Column, data_type: T.DataType, mark: str | None) -> Column:
    """The value: null if blank, and NaN if it is no finite number.

    Without a decimal `mark`, text must be a plain number: 1,234 could be either of two.
    """
    if isinstance(data_type, T.IntegralType | T.DecimalType | T.BooleanType):
        return column.cast("double")
    if isinstance(data_type, T.FractionalType):
        return _finite(column.cast("double"))
    text = F.trim(column.cast("string"))
    return F.when(text != "", _parsed(text, mark))


def _parsed(text: Column, mark: str | None) -> Column:
    """A bare cast would accept 1d and 0x1p3, or fail the job."""
    number = F.when(F.lit(False), 0.0)
    if mark != ",":
        is_plain = text.rlike(rf"\A{marks.grammar('.', plain=True)}\z")
        number = number.when(is_plain, _finite(text.cast("double")))
    if mark is not None:
        bare = F.translate(text, f"{mark}{marks.MINUS}){marks.separators(mark)}(", ".--")
        value = F.regexp_replace(bare, "^(.*)-$", "-$1").cast("double")
        number = number.when(text.rlike(rf"\A{marks.grammar(mark)}\z"), _finite(value))
    word = F.lower(text)
    return number.when(word == "true", 1.0).when(word == "false", 0.0).otherwise(float("nan"))


def _finite(number: Column) -> Column:
    """Infinity times 0 is NaN, and any other number is unchanged."""
    return number + number * 0
