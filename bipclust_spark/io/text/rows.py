"""The parser in Python, which gives every row of a CSV file or an error that names the line."""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple, TypeVar

from bipclust_spark.errors import InputError
from bipclust_spark.io import notes
from bipclust_spark.io.text import decoding
from bipclust_spark.io.text.layout import Layout, records, trimmed

T = TypeVar("T")

SEPARATOR = "\0"  # Decoding drops it, so no cell holds one.
# The row count that psql, sqlcmd, MySQL and SQL*Plus print below a result. Java reads it too.
ROW_COUNT = r"\([0-9]+ rows?(?: affected)?\)|[0-9]+ rows? (?:selected\.?|in set.*)"
_ROW_COUNT = re.compile(ROW_COUNT)
_RULE = re.compile("--[-+ ]*")  # the dashes that such clients print below the header
_BATCH_ROWS, _BATCH_CHARACTERS = 1 << 16, 1 << 22


@dataclass(frozen=True)
class Reading:
    """What to take from the files of one layout.

    `positions` count through the header, and then on through `keys`, the columns that the files'
    partition folders add.
    """

    layout: Layout
    positions: tuple[int, ...]
    guess_encoding: bool = True
    keys: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        """The name of the column at each position."""
        names = (*self.layout.names, *self.keys)
        return [names[at] for at in self.positions]


class Batch(NamedTuple):
    """Some rows. The cells of a column are joined by `SEPARATOR`, to be cheap to send to Spark."""

    columns: list[str]
    guessed: bool  # whether it took Windows-1252 to read them


def read_batches(
    chunks: Iterable[bytes], reading: Reading, *, loose: bool, added: Sequence[str] = ()
) -> Iterator[Batch]:
    """The wanted cells of the data rows, with the values `added` for the reading's `keys`.

    For `loose`, see `records`.
    """
    rows = _rows(chunks, reading, loose, added)
    while batch := _next_batch(rows):
        columns = [SEPARATOR.join(cells) for cells in zip(*batch, strict=True)]
        if not any(map(decoding.has_raw_bytes, columns)):
            yield Batch(columns, guessed=False)
        else:
            yield Batch([_decoded(column, reading) for column in columns], guessed=True)


def first_that_reads(read: Callable[[bool], T]) -> T:
    """Call `read` with standard quoting, then with loose. If both fail, the first error stands."""
    try:
        return read(False)
    except InputError as error:
        with suppress(InputError):
            result = read(True)
            notes.decided("quotes", 'Inside quotes, \\" was read as a quote.')
            return result
        raise error


def _next_batch(rows: Iterator[list[str]]) -> list[list[str]]:
    batch, characters = [], 0
    for row in islice(rows, _BATCH_ROWS):
        batch.append(row)
        characters += sum(map(len, row))
        if characters > _BATCH_CHARACTERS:
            break
    return batch


def _rows(
    chunks: Iterable[bytes], reading: Reading, loose: bool, added: Sequence[str]
) -> Iterator[list[str]]:
    layout, width, positions = reading.layout, len(reading.layout.names), reading.positions
    text = decoding.decode(decoding.inflate(chunks), layout.encoding)
    lines = islice(decoding.split_lines(text), layout.skipped, None)
    reader = records(lines, layout.delimiter, loose=loose)
    done = 0
    try:
        header = trimmed(next(reader, ()))
        odd_starts = ("", *header[:1])
        done = header_end = reader.line_num
        for cells in reader:
            start, done = done, reader.line_num
            first = cells[0].strip() if len(cells) == width > 1 else ""
            if first in odd_starts or first.startswith("--"):
                filled = trimmed(cells)
                if not filled or filled == header:  # joining files with `cat` repeats the header
                    continue
                if _is_decoration(filled, is_first=start == header_end):
                    continue
                if not len(filled) <= width <= len(cells):
                    raise InputError(_wrong_width(layout.skipped + start + 1, cells, layout))
            if added:
                cells[width:] = added
            yield [cells[at] for at in positions]
    except csv.Error:
        raise InputError(
            f"line {layout.skipped + done + 1} opens a quote that does not close at the end of a "
            'field; a quote inside quotes is written ""'
        ) from None


def _is_decoration(cells: Sequence[str], *, is_first: bool) -> bool:
    """Whether a row is an SQL client's count of rows or rule below the header, or a fence."""
    if len(cells) == 1 and _ROW_COUNT.fullmatch(cells[0]):
        notes.decided("row_count", f"The line {decoding.printable(cells[0])} was skipped.")
        return True
    if tuple(cells) == ("```",):  # This ends a table that was copied from Markdown.
        return True
    return is_first and all(map(_RULE.fullmatch, cells))


def _decoded(column: str, reading: Reading) -> str:
    cells = []
    for cell in column.split(SEPARATOR):
        text = decoding.decode_leftovers(cell, guess=reading.guess_encoding)
        if text is None:
            raise InputError(
                f"{decoding.printable(cell)} is not {reading.layout.encoding} text; "
                "name the encoding with --encoding, such as cp1252, cp1251, gbk or shift_jis"
            )
        cells.append(text)
    return SEPARATOR.join(cells)


def _wrong_width(number: int, cells: Sequence[str], layout: Layout) -> str:
    width = len(layout.names)
    shown = decoding.printable(layout.delimiter.join(cells))
    hint = f"; a value with {layout.delimiter!r} in it needs quotes" if len(cells) > width else ""
    fields = "1 field" if len(cells) == 1 else f"{len(cells)} fields"
    return f"line {number} has {fields} where the header has {width}: {shown}{hint}"
