"""One text for each id, whatever the type of its column."""

from __future__ import annotations

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

# No float column writes a leading zero, so 007.0 stays as it is.
_WHOLE_FLOAT = r"\A(0|-?[1-9][0-9]*)\.0+\z"


def id_text(column: Column, data_type: T.DataType) -> Column:
    """The id as text, null if blank: 17850, "17850" and 17850.0 all give "17850"."""
    if isinstance(data_type, T.DoubleType | T.FloatType):
        return _from_float(column)
    if isinstance(data_type, T.DecimalType):
        whole = F.floor(column)
        return F.when(whole == column, whole.cast("string")).otherwise(column.cast("string"))
    if isinstance(data_type, T.IntegralType | T.BooleanType):
        return column.cast("string")
    return _from_text(column.cast("string"))


def _from_float(column: Column) -> Column:
    is_whole = column % 1 == 0
    return (
        F.when(is_whole & (F.abs(column) < 2.0**63), column.cast("long").cast("string"))
        .when(is_whole & (F.abs(column) < 1e37), column.cast("decimal(38,0)").cast("string"))
        .when(~F.isnan(column), column.cast("string"))
    )


def _from_text(column: Column) -> Column:
    text = F.trim(column)
    # Two tests of bytes spare nearly every id the regular expression.
    may_be_float = text.endswith("0") & text.contains(".0")
    return F.when(may_be_float, F.regexp_replace(text, _WHOLE_FLOAT, "$1")).when(text != "", text)
