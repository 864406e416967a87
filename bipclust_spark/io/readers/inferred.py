"""Files whose schema Spark infers: ORC, and Parquet with too many footers to read one by one."""

from __future__ import annotations

import re
from collections.abc import Sequence

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from bipclust_spark.errors import InputError
from bipclust_spark.io.columns import Part
from bipclust_spark.io.fields import Field
from bipclust_spark.io.folders.files import DataFile, name_of
from bipclust_spark.io.formats import about
from bipclust_spark.io.readers.arrays import to_fields
from bipclust_spark.io.readers.scan import by_partitioning, column_names, is_hidden, scan
from bipclust_spark.io.text.dialect import Dialect

_ABOUT_CONTENT = re.compile(
    r"\[\w*(MERGE|PARQUET|FOOTER|INFER)[\w.]*\].{,200}"  # This is one of Spark's error classes.
    r"|Malformed ORC|future ORC version|\.orc\..*(FileFormat|ProtocolBuffer)Exception"
)


class InferenceError(InputError):
    """The files are damaged, have a type that Spark lacks, or disagree on a column's type."""


def read_orc(
    spark: SparkSession, files: Sequence[DataFile], fields: Sequence[Field], dialect: Dialect
) -> list[Part]:
    for file in filter(is_hidden, files):
        raise InputError(
            f"{file.location}: Spark can't open a name with ':', or that starts with '_' or '.'; "
            "rename the file"
        )
    return [read_inferred(spark, alike, "orc", fields, dialect) for alike in by_partitioning(files)]


def read_inferred(
    spark: SparkSession,
    files: Sequence[DataFile],
    file_format: str,
    fields: Sequence[Field],
    dialect: Dialect,
) -> Part:
    """Read files of one partitioning. A column is null in those that lack it."""
    name = name_of(files)
    reader = spark.read.format(file_format).option("mergeSchema", True)
    try:
        schema = reader.load([file.location.pattern for file in files]).schema
    except (PySparkException, Py4JJavaError) as error:
        if (cause := _ABOUT_CONTENT.search(str(error))) is None:
            raise
        reason = cause[0] if cause[1] else "it is damaged, or no ORC file; was it cut short?"
        raise InferenceError(f"{name}: Spark can't read it: {reason}") from None
    with about(name):
        names = column_names(fields, schema.names, files[0])
        wanted = set(names.values()) - set(files[0].partition)
        stored = {column.name: column.dataType for column in schema if column.name in wanted}
        frame = scan(spark, files, file_format, stored, list(names.values()))
        return Part(to_fields(frame, names, dialect), name)
