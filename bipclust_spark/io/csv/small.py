"""Small files are parsed on the driver, which takes no Spark job."""

from __future__ import annotations

from functools import partial

import pandas as pd
from pyspark.sql import SparkSession

from bipclust_spark.io.csv.cells import Group, TextCells, unpack
from bipclust_spark.io.folders.files import first_bytes
from bipclust_spark.io.formats import about
from bipclust_spark.io.text.rows import SEPARATOR, Batch, first_that_reads, read_batches

MAX_BYTES = 16 << 20


class _TooLargeError(Exception):
    """The files unpack to more than the driver should hold."""


def read_small(spark: SparkSession, group: Group, room: int) -> TextCells | None:
    """The cells, unless they are more than `room` characters."""
    batches: list[Batch] = []
    contents = first_bytes(group.files, max(file.size for file in group.files))
    for file, content in zip(group.files, contents, strict=True):
        try:
            with about(file.location):
                found, room = first_that_reads(
                    partial(_read, content, group, group.added(file), room)
                )
        except _TooLargeError:
            return None
        batches += found
    table = pd.DataFrame([batch.columns for batch in batches], columns=group.names, dtype=object)
    frame = spark.createDataFrame(table, ", ".join(f"{name} string" for name in group.names))
    numbers = (
        (at, text)
        for batch in batches
        for at in group.numbers
        for text in set(batch.columns[at].split(SEPARATOR))
    )
    guessed = any(batch.guessed for batch in batches)
    return TextCells(unpack(frame, group), numbers, guessed)


def _read(
    content: bytes, group: Group, added: list[str], room: int, loose: bool
) -> tuple[list[Batch], int]:
    batches = []
    for batch in read_batches([content], group.reading, loose=loose, added=added):
        batches.append(batch)
        room -= sum(map(len, batch.columns))
        if room < 0:
            raise _TooLargeError
    return batches, room
