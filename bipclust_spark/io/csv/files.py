"""Sort CSV files by their layout, and read each kind the cheapest way that is right."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from bipclust_spark.errors import InputError
from bipclust_spark.io import notes
from bipclust_spark.io.columns import Part, convert
from bipclust_spark.io.csv import small
from bipclust_spark.io.csv.careful import read_carefully
from bipclust_spark.io.csv.cells import Group, TextCells
from bipclust_spark.io.csv.clean import read_clean
from bipclust_spark.io.fields import Field, match
from bipclust_spark.io.folders.files import DataFile, first_bytes
from bipclust_spark.io.formats import about, refuse_foreign
from bipclust_spark.io.numbers import PADDING
from bipclust_spark.io.readers.arrays import MAX_DRIVER_BYTES
from bipclust_spark.io.text.dialect import Dialect
from bipclust_spark.io.text.layout import LONG_HEAD, SHORT_HEAD, Layout, sniff
from bipclust_spark.io.text.names import find_column
from bipclust_spark.io.text.rows import Reading
from bipclust_spark.redaction import redact


def read_csv(
    spark: SparkSession,
    files: Sequence[tuple[DataFile, bytes]],
    fields: Sequence[Field],
    dialect: Dialect,
) -> list[Part]:
    """A part for each layout among `files`, which come with their first `SHORT_HEAD` bytes."""
    layouts = defaultdict(list)
    for file, head in files:
        with about(file.location):
            refuse_foreign(head)
            if layout := _layout(file, head, fields, dialect):
                layouts[layout, _wanted_keys(file, layout, fields)].append(file)
    is_small = sum(file.size for file, _ in files) <= small.MAX_BYTES

    parts = []
    for (layout, keys), alike in layouts.items():
        name = str(alike[0].location)
        with about(name):
            positions = match(fields, (*layout.names, *keys))
        reading = Reading(layout, tuple(positions.values()), dialect.encoding is None, keys)
        group = Group(alike, reading, list(positions))
        cells = _cells(spark, group, is_small)
        name += " (or a file like it)" * (len(alike) > 1)
        if cells.guessed:
            notes.warn(
                f"{redact(name)} is not UTF-8, and was read as Windows-1252; see --encoding."
            )
        _note_layout(layout, dialect)
        texts = cells.frame.select(*(F.btrim(cell, F.lit(PADDING)) for cell in group.names))
        texts = texts.toDF(*reading.names)
        places = {field: at for at, field in enumerate(group.fields)}
        with about(name):
            rows = convert(
                texts, places, dialect, samples=cells.numbers, delimiter=layout.delimiter
            )
        parts.append(Part(rows, str(alike[0].location)))
    return parts


def header_names(file: DataFile, fields: Sequence[Field]) -> list[str]:
    """The columns that the header must have: those required that no partition folder gives."""
    keys = list(file.partition)
    return [f.name for f in fields if f.required and find_column(f.name, keys) is None]


def _wanted_keys(file: DataFile, layout: Layout, fields: Sequence[Field]) -> tuple[str, ...]:
    """The keys of the partition folders that stand in for a column that the header lacks."""
    absent = [field.name for field in fields if find_column(field.name, layout.names) is None]
    return tuple(
        key for key in file.partition if any(find_column(name, [key]) == 0 for name in absent)
    )


def _layout(
    file: DataFile, head: bytes, fields: Sequence[Field], dialect: Dialect
) -> Layout | None:
    names = header_names(file, fields)
    try:
        return sniff(head, names, dialect, SHORT_HEAD)
    except InputError:
        return sniff(first_bytes([file], LONG_HEAD)[0], names, dialect, LONG_HEAD)


def _note_layout(layout: Layout, dialect: Dialect) -> None:
    """Note what was detected, where it is not UTF-8 with commas and the header first."""
    if layout.encoding != (dialect.encoding or "utf-8").removesuffix("-sig"):
        notes.decided("encoding", f"The encoding was found to be {layout.encoding}.")
    if layout.delimiter != (dialect.delimiter or ","):
        text = f"The delimiter was taken to be {layout.delimiter!r}; see --delimiter."
        notes.decided("delimiter", text)
    if layout.skipped:
        text = f"The header was found on line {layout.skipped + 1}, and all above it was skipped."
        notes.decided("header", text)


def _cells(spark: SparkSession, group: Group, is_small: bool) -> TextCells:
    if group.files[0].content is not None:  # It was unpacked in memory, where Spark can't read it.
        if cells := small.read_small(spark, group, MAX_DRIVER_BYTES):
            return cells
        raise InputError(
            f"{group.files[0].location}: the wanted columns of zip and xlsx files may hold "
            f"{MAX_DRIVER_BYTES >> 20} MiB of text; save the data as CSV, gzipped CSV or Parquet"
        )
    cells = small.read_small(spark, group, small.MAX_BYTES) if is_small else None
    return cells or read_clean(spark, group) or read_carefully(spark, group)
