"""Parquet files, which may be partitioned, and may differ in the order and types of columns."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq
from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession
from pyspark.sql import types as T

from bipclust_spark.errors import InputError
from bipclust_spark.filesystems.local import LocalLocation
from bipclust_spark.filesystems.locate import Location
from bipclust_spark.io.columns import Part, convert
from bipclust_spark.io.fields import Field, match
from bipclust_spark.io.formats import about
from bipclust_spark.io.text.dialect import Dialect

_MOST_FOOTERS = 5000
# Spark has no unsigned integers, and reads each as the next wider type.
_SPARK_TYPES: dict[str, T.DataType] = {
    "bool": T.BooleanType(),
    "int8": T.ByteType(),
    "int16": T.ShortType(),
    "int32": T.IntegerType(),
    "int64": T.LongType(),
    "uint8": T.ShortType(),
    "uint16": T.IntegerType(),
    "uint32": T.LongType(),
    "uint64": T.DecimalType(20, 0),
    "float": T.FloatType(),
    "double": T.DoubleType(),
    "string": T.StringType(),
    "large_string": T.StringType(),
    "string_view": T.StringType(),
    "binary": T.BinaryType(),
    "date32[day]": T.DateType(),
    "null": T.IntegerType(),
}

_Columns = tuple[tuple[str, T.DataType | None], ...]


def read_parquet(
    spark: SparkSession, files: Sequence[Location], fields: Sequence[Field], dialect: Dialect
) -> list[Part]:
    """A part for each set of files that agree on their columns."""
    groups: dict[tuple[_Columns | None, str, tuple[str, ...]], list[Location]] = defaultdict(list)
    for file in files:
        with about(file):
            if file.name.startswith(("_", ".")) or ":" in file.name:
                raise InputError("Spark can't open a name with ':', or that starts with '_' or '.'")
            footer = _footer(file) if len(files) <= _MOST_FOOTERS else None
        groups[(footer, *_partitioning(file))].append(file)

    parts = []
    for (footer, base, keys), group in groups.items():
        with about(group[0] if footer else group[0].parent):
            columns = _wanted(footer, keys, fields) if footer else {}
            if not columns or any(kind is None for _, kind in columns.values()):
                columns = _wanted(_inferred(spark, group), keys, fields)
            schema = dict(columns.values())
            reader = spark.read.schema(T.StructType([T.StructField(*c) for c in schema.items()]))
            if not schema.keys().isdisjoint(keys):
                reader = reader.option("basePath", base)
            frame = reader.parquet(*(file.pattern for file in group))
            positions = {field: frame.columns.index(name) for field, (name, _) in columns.items()}
            parts.append(Part(convert(frame, positions, dialect), str(group[0])))
    return parts


def _wanted(
    stored: _Columns, keys: Sequence[str], fields: Sequence[Field]
) -> dict[Field, tuple[str, Any]]:
    """Each field's name and type. Folders' values stay text, or Spark would merge 007 and 7."""
    columns = [column for column in stored if column[0] not in keys]
    columns += [(key, T.StringType()) for key in keys]
    positions = match(fields, [name for name, _ in columns])
    return {field: columns[at] for field, at in positions.items()}


def _partitioning(file: Location) -> tuple[str, tuple[str, ...]]:
    """The folder above the key=value folders that hold `file`, and their keys."""
    folder, keys = file.uri.rpartition("/")[0], []
    while "=" in (name := folder.rpartition("/")[2]):
        keys.append(unquote(name.partition("=")[0]))
        folder = folder.rpartition("/")[0]
    return folder, tuple(keys)


def _footer(file: Location) -> _Columns | None:
    """A local file's columns. This spares a Spark job, which an unwanted column could also fail."""
    if not isinstance(file, LocalLocation):
        return None
    try:
        with file.path.open("rb") as stream:
            schema = pq.ParquetFile(stream).schema.to_arrow_schema()
    except pa.ArrowException:
        raise InputError("it is damaged, or no Parquet file; was it cut short?") from None
    return tuple((column.name, _spark_type(column.type)) for column in schema)


def _spark_type(kind: pa.DataType) -> T.DataType | None:
    if pa.types.is_dictionary(kind):
        return _spark_type(kind.value_type)
    if pa.types.is_decimal128(kind):
        return T.DecimalType(kind.precision, kind.scale)
    return _SPARK_TYPES.get(str(kind))


def _inferred(spark: SparkSession, files: Sequence[Location]) -> _Columns:
    try:
        reader = spark.read.option("mergeSchema", True)
        schema = reader.parquet(*(file.pattern for file in files)).schema
    except (PySparkException, Py4JJavaError) as error:
        cause = re.search(r"\[\w*(MERGE|PARQUET|FOOTER)[\w.]*\][^\n]{,200}", str(error))
        if cause is None:
            raise
        raise InputError(f"Spark can't read it: {cause[0]}") from None
    return tuple((column.name, column.dataType) for column in schema)
