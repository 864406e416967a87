"""What the three ways to read CSV share: their input, and the cells that they give."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bipclust_spark.io.fields import Field
from bipclust_spark.io.folders.files import DataFile
from bipclust_spark.io.numbers import number_samples
from bipclust_spark.io.text.rows import SEPARATOR, Reading


@dataclass(frozen=True)
class Group:
    """Files of one layout, and the field that is at each position of the reading."""

    files: Sequence[DataFile]
    reading: Reading
    fields: Sequence[Field]

    @property
    def names(self) -> list[str]:
        return [f"_{at}" for at in range(len(self.fields))]

    @property
    def numbers(self) -> list[int]:
        return [at for at, field in enumerate(self.fields) if field.kind == "number"]

    def added(self, file: DataFile) -> list[str]:
        """The cells that a file's partition folders add to each of its rows."""
        return [(file.partition[key] or "").replace(SEPARATOR, "") for key in self.reading.keys]


class TextCells(NamedTuple):
    """The wanted cells as text, and samples of the numbers, which show how they are written.

    `guessed` is whether it took Windows-1252 to read them.
    """

    frame: DataFrame
    numbers: Iterable[tuple[int, str]]
    guessed: bool = False


def unpack(batches: DataFrame, group: Group) -> DataFrame:
    """Rows from batches, whose columns are named as the group's."""
    cells = [F.split(name, SEPARATOR).alias(name) for name in group.names]
    return batches.select(*cells).select(F.inline(F.arrays_zip(*group.names)))


def number_shapes(frame: DataFrame, group: Group) -> Iterator[tuple[int, str]]:
    """Samples of the group's numbers, by position. The job runs only if they are asked for."""
    return number_samples(frame, {at: group.names[at] for at in group.numbers})
