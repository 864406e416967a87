"""Reading files with Spark's own readers, with their partitions as columns of text."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from bipclust_spark.io.fields import Field, match
from bipclust_spark.io.folders.files import DataFile, folder_value, partition_folders

# Spark unescapes a folder's name byte by byte, which garbles the UTF-8 that other writers escape.
_ESCAPED_UTF8 = re.compile("%[89A-Fa-f][0-9A-Fa-f]")


def column_names(
    fields: Sequence[Field], stored: Sequence[str], file: DataFile
) -> dict[Field, str]:
    """The column of each field that `file` has. A partition hides a stored column of its name."""
    names = file.declared or [*(n for n in stored if n not in file.partition), *file.partition]
    # Delta ignores letter case, so a file may spell a column otherwise than its table does.
    spellings = {name.lower(): name for name in [*stored, *file.partition] if file.declared}
    found = {field: names[at] for field, at in match(fields, names).items()}
    return {field: spellings.get(name.lower(), name) for field, name in found.items()}


def by_partitioning(files: Iterable[DataFile]) -> list[list[DataFile]]:
    """Sort files into groups to which their folders or their table add the same columns."""
    groups = defaultdict(list)
    for file in files:
        groups[tuple(file.partition), file.declared].append(file)
    return list(groups.values())


def is_hidden(file: DataFile) -> bool:
    """Whether Spark's readers would pass over the file, or fail on its name."""
    return file.location.name.startswith(("_", ".")) or ":" in file.location.name


def scan(
    spark: SparkSession,
    files: Sequence[DataFile],
    file_format: str,
    stored: Mapping[str, T.DataType],
    names: Sequence[str],
    options: Mapping[str, str | int | bool] | None = None,
) -> DataFrame:
    """The columns `names`, which come back named by position: _0, _1, ...

    Spark is asked for the schema `stored`. Any other name is that of a partition, or of a column
    that the files lack, which is null. Files share one scan where Spark reads their partition
    values rightly from the folders' names. The others take a scan for each distinct value.
    """
    added = [name for name in dict.fromkeys(names) if name not in stored]
    groups: dict[tuple[str | None, ...], list[DataFile]] = defaultdict(list)
    for file in files:
        if added and _spark_finds_partition(file, stored, added):
            base, folders = partition_folders(file.location)
            groups[(base, *(key for key, _ in folders))].append(file)
        else:
            groups[(None, *map(file.partition.get, added))].append(file)

    frames = []
    for (base_path, *_), group in groups.items():
        reader = spark.read.format(file_format).options(**options or {})
        columns = dict(stored)
        if base_path is not None:
            reader = reader.option("basePath", base_path)
            columns |= {key: T.StringType() for key in added if key in group[0].partition}
        schema = T.StructType([T.StructField(*column) for column in columns.items()])
        frame = reader.schema(schema).load([file.location.pattern for file in group])
        # Plain names cost far fewer calls into the JVM than expressions do.
        values: list[Column | str] = [
            "`" + name.replace("`", "``") + "`"
            if name in columns
            else F.lit(group[0].partition.get(name)).cast("string")
            for name in names
        ]
        frames.append(frame.select(*values).toDF(*(f"_{at}" for at in range(len(names)))))
    return reduce(lambda rows, more: rows.union(more), frames)


def _spark_finds_partition(file: DataFile, stored: Iterable[str], added: Sequence[str]) -> bool:
    """Whether Spark's partition discovery would give the added columns their right values."""
    _, folders = partition_folders(file.location)
    names = [name.lower() for name in (*stored, *(key for key, _ in folders))]
    values = {key: folder_value(text) for key, text in folders}
    return (
        bool(folders)
        and len(set(names)) == len(names)
        and all(key and text and not _ESCAPED_UTF8.search(text) for key, text in folders)
        and all(key.isascii() for key in values)
        and all(values.get(key, "") == file.partition.get(key, "") for key in added)
    )
