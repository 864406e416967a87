"""One text for each id, whatever the type of its column."""

from __future__ import annotations

import re
from collections.abc import Sequence

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from bipclust_spark.io.text.single_ids import WHOLE_FLOAT

# This starts the text of a float that is too large to hold every digit. `review_ids` refuses it.
ROUNDED = "≈"


def id_text(column: Column, data_type: T.DataType, missing: Sequence[str] = ()) -> Column:
    """The id as text: 17850, "17850" and 17850.0 all give "17850".

    It is null if it is blank or one of `missing`.
    """
    if isinstance(data_type, T.DoubleType | T.FloatType):
        text = _from_float(column, bits=24 if isinstance(data_type, T.FloatType) else 53)
    elif isinstance(data_type, T.DecimalType):
        whole = F.floor(column)
        text = F.when(whole == column, whole.cast("string")).otherwise(column.cast("string"))
    elif isinstance(data_type, T.IntegralType | T.BooleanType):
        text = column.cast("string")
    else:
        text = _from_text(column.cast("string"), missing)
    numbers = [re.sub(WHOLE_FLOAT, r"\1", each) for each in missing if each[-1:].isdigit()]
    return F.when(~text.isin(numbers), text) if numbers else text


def _from_float(column: Column, bits: int) -> Column:
    """From 2^`bits` on, a float with that many bits of mantissa stands for several integers."""
    return (
        F.when(F.isnan(column), F.lit(None).cast("string"))
        .when(F.abs(column) >= 2.0**bits, F.concat(F.lit(ROUNDED), column.cast("string")))
        .when(column % 1 == 0, column.cast("long").cast("string"))
        .otherwise(column.cast("string"))
    )


def _from_text(column: Column, missing: Sequence[str]) -> Column:
    text = F.trim(column)
    # Two cheap tests spare nearly every id the regular expression.
    may_be_float = text.endswith("0") & text.contains(".0")
    whole = F.regexp_replace(text, WHOLE_FLOAT, "$1")
    return F.when(may_be_float, whole).when(~text.isin("", *missing), text)
