"""From the columns that a source has to the fields that a command wants."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from bipclust_spark.errors import InputError
from bipclust_spark.io.fields import Field
from bipclust_spark.io.ids import id_text
from bipclust_spark.io.numbers import number_value

_UNUSABLE = (T.ArrayType, T.MapType, T.StructType, T.BinaryType)


class Part(NamedTuple):
    """The converted rows of files that are written alike, and the name of one of them."""

    rows: DataFrame
    name: str


def convert(frame: DataFrame, positions: Mapping[Field, int], mark: str | None) -> DataFrame:
    """Each field, from the column at its position. `mark` is the decimal mark of texts."""
    types = [column.dataType for column in frame.schema]
    # Positions spare us quoting, and tell apart names that differ only in letter case.
    frame = frame.toDF(*(f"_{at}" for at in range(len(types))))
    values, texts = [], []
    for field, at in positions.items():
        column, data_type = F.col(f"_{at}"), types[at]
        if isinstance(data_type, _UNUSABLE):
            raise InputError(
                f"the column {field.name!r} is of type {data_type.simpleString()[:60]}; "
                "it must hold text or numbers"
            )
        if field.kind != "number":
            values.append(id_text(column, data_type).alias(field.alias))
            continue
        value = number_value(column, data_type, mark)
        values.append(value.alias(field.alias))
        texts.append(F.when(F.isnan(value), column.cast("string")).alias(f"{field.alias}_text"))
    return frame.select(*values, *texts)
