"""The one reader of edges, unit lists, assignments and outcomes."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import reduce

from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import DataFrame, SparkSession

from bipclust_spark.errors import InputError
from bipclust_spark.filesystems.locate import Entry, Location, find_files, heads, locate
from bipclust_spark.io.columns import Part, convert
from bipclust_spark.io.csv.files import read_csv
from bipclust_spark.io.fields import Field, match, number_check, refuse_bad_number
from bipclust_spark.io.formats import PARQUET, about
from bipclust_spark.io.frames import as_spark_frame
from bipclust_spark.io.parquet import read_parquet
from bipclust_spark.io.text.dialect import Dialect
from bipclust_spark.io.text.layout import SHORT_HEAD
from bipclust_spark.redaction import redact

__all__ = ["Dialect", "Field", "Source", "number_check", "read_table", "refuse_bad_number"]

Source = str | os.PathLike[str] | DataFrame

# What people and their desktops leave beside data.
_NOT_DATA = re.compile(
    r"(?i)readme(\.\w+)?|.*\.(md|crc)|thumbs\.db|desktop\.ini|~\$.*|.*_\$folder\$"
)


def read_table(
    spark: SparkSession, source: Source, columns: Sequence[Field], dialect: Dialect | None = None
) -> DataFrame:
    """Read `columns` of a DataFrame, a GraphFrame's edges, a table, or CSV or Parquet files.

    An optional column that the source lacks is absent from the result.
    """
    dialect = dialect or Dialect()
    if not isinstance(source, str | os.PathLike):
        frame, columns = as_spark_frame(spark, source, columns)
        return convert(frame, match(columns, frame.columns), dialect)
    path = os.fspath(source)
    if not path.startswith("table:"):
        return _union(_parts(spark, path, columns, dialect), columns)
    with about(path):
        frame = _table(spark, path.removeprefix("table:"))
        return convert(frame, match(columns, frame.columns), dialect)


def _table(spark: SparkSession, name: str) -> DataFrame:
    try:
        frame = spark.table(name)
        _ = frame.schema  # Spark Connect looks the table up only now.
    except (AnalysisException, ParseException) as error:
        raise InputError(str(error).strip().splitlines()[0][:300]) from None
    return frame


def _parts(
    spark: SparkSession, path: str, columns: Sequence[Field], dialect: Dialect
) -> list[Part]:
    with about(redact(path)):
        files = _data_files(spark, path)
        unknown = [file for file in files if not file.location.name.endswith(".parquet")]
        starts = zip(unknown, heads(unknown, SHORT_HEAD), strict=True)
        texts = [(file, head) for file, head in starts if not head.startswith(PARQUET)]
    text_uris = {file.location.uri for file, _ in texts}
    parquet = [file.location for file in files if file.location.uri not in text_uris]
    parts = read_parquet(spark, parquet, columns, dialect)
    parts += read_csv(spark, texts, columns, dialect)
    if not parts:
        raise InputError(f"{redact(path)}: it is empty")
    return parts


def _data_files(spark: SparkSession, path: str) -> list[Entry]:
    files = find_files(spark, path)
    if not files:
        raise InputError("there is no such file, nor a folder or pattern with a data file in it")
    if _is_versioned(locate(spark, path)):
        raise InputError(
            "it is a Delta, Hudi or Iceberg table, whose files include deleted rows; pass it as "
            "table:NAME or as a DataFrame"
        )
    if len(files) > 1:
        files = [file for file in files if not _NOT_DATA.fullmatch(file.location.name)]
    return [file for file in files if file.size]


def _is_versioned(folder: Location) -> bool:
    with suppress(InputError, OSError):  # It may be a glob, or out of a Connect client's reach.
        logs = ("_delta_log", ".hoodie", "metadata/version-hint.text")
        return any((folder / name).exists() for name in logs)
    return False


def _union(parts: Sequence[Part], columns: Sequence[Field]) -> DataFrame:
    for field in columns if len(parts) > 1 else ():
        found = {field.alias in part.rows.columns: part.name for part in parts}
        if len(found) == 2:
            raise InputError(
                f"{found[False]}: there is no column {field.name!r}, which {found[True]} has"
            )
    return reduce(lambda rows, more: rows.unionByName(more), (part.rows for part in parts))
