"""What the three ways to read CSV share: their input, and the cells that they give."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bipclust_spark.filesystems.locate import Entry
from bipclust_spark.io.fields import Field
from bipclust_spark.io.text.rows import SEPARATOR, Reading

_MOST_SHAPES = 10_000


@dataclass(frozen=True)
class Group:
    """Files of one layout, and the field that is at each position of the reading."""

    files: Sequence[Entry]
    reading: Reading
    fields: Sequence[Field]

    @property
    def names(self) -> list[str]:
        return [f"_{at}" for at in range(len(self.fields))]

    @property
    def numbers(self) -> list[int]:
        return [at for at, field in enumerate(self.fields) if field.kind == "number"]


class Cells(NamedTuple):
    """The wanted cells as text, and enough of the numbers to show their decimal mark."""

    frame: DataFrame
    numbers: Iterable[str]
    guessed: bool = False


def unpack(batches: DataFrame, group: Group) -> DataFrame:
    """Rows from batches, whose columns are named as the group's."""
    cells = [F.split(name, SEPARATOR).alias(name) for name in group.names]
    return batches.select(*cells).select(F.inline(F.arrays_zip(*group.names)))


def number_shapes(frame: DataFrame, group: Group) -> Iterator[str]:
    """One number of each shape, as 12,5 and 99,9 have the same. The job runs only if asked."""
    if not group.numbers:
        return
    texts = frame.select(F.explode(F.array(*(group.names[at] for at in group.numbers))).alias("x"))
    text = F.trim("x")
    shape = F.translate(text, "012345678", "9" * 9)
    shapes = (
        texts.where((text.contains(".") | text.contains(",")) & (F.length(text) < 60))
        .groupBy(shape.alias("shape"), text.rlike("^[^0-9]?0"))
        .agg(F.min(text).alias("example"))
    )
    yield from (row["example"] for row in shapes.orderBy("shape").head(_MOST_SHAPES))
