"""The one reader of edges, unit lists, assignments and outcomes."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from bipclust_spark.errors import InputError
from bipclust_spark.io.fields import Field, number_check, refuse_bad_number

__all__ = ["Dialect", "Field", "Source", "number_check", "read_table", "refuse_bad_number"]

Source = str | os.PathLike[str] | DataFrame


@dataclass(frozen=True)
class Dialect:
    """What the user has settled about CSV files. Whatever is None is detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None


def read_table(
    spark: SparkSession, source: Source, columns: Sequence[Field], dialect: Dialect | None = None
) -> DataFrame:
    """Read `columns` of a DataFrame, a table, or CSV or Parquet files."""
    frame = _open(spark, os.fspath(source)) if isinstance(source, str | os.PathLike) else source
    selected = []
    for field in columns:
        if field.name not in frame.columns:
            if field.required:
                raise InputError(f"No column {field.name!r}. The columns are {frame.columns}.")
            continue
        text = F.trim(F.col("`" + field.name.replace("`", "``") + "`").cast("string"))
        text = F.when(text != "", text)
        if field.kind != "number":
            selected.append(F.regexp_replace(text, r"^(-?\d+)\.0+$", "$1").alias(field.alias))
            continue
        number = F.when(text.rlike(r"^[+-]?\d+\.?\d*([eE][+-]?\d+)?$"), text.cast("double"))
        value = F.when(text.isNotNull(), F.coalesce(number, F.lit(float("nan"))))
        selected.append(value.alias(field.alias))
        selected.append(F.when(F.isnan(value), text).alias(f"{field.alias}_text"))
    return frame.select(*selected)


def _open(spark: SparkSession, path: str) -> DataFrame:
    if path.startswith("table:"):
        return spark.table(path.removeprefix("table:"))
    if ".csv" in path:
        return spark.read.csv(path, header=True, escape='"')
    return spark.read.parquet(path)
