"""Tables of ids as CSV. Every value is quoted, and none is changed (RFC 4180, in UTF-8)."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Sequence

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bipclust_spark.io.text.decoding import printable

_UNITS_A_FILE = 5_000_000
# Spreadsheets run a cell that starts like this, quoted or not. A signed number is harmless.
_FORMULA = r"\A(?![-+]\d+(\.\d+)?\z)\s*[-=+@]"


def write_units(units: DataFrame, uri: str, count: int) -> None:
    """Write `count` units from the executors, sorted within as few files as their number allows."""
    parts = units.repartition(count // _UNITS_A_FILE + 1, "unit").sortWithinPartitions("unit")
    parts.write.csv(
        uri,
        header=True,
        quoteAll=True,
        escape='"',
        ignoreLeadingWhiteSpace=False,
        ignoreTrailingWhiteSpace=False,
    )


def csv_bytes(header: Sequence[str], rows: Iterable[Sequence[str]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_ALL, lineterminator="\n").writerows([header, *rows])
    return text.getvalue().encode()


def formula_warnings(table: DataFrame) -> list[str]:
    """A warning for each column with values that a spreadsheet would run.

    The usual remedy, a leading apostrophe, would make them other ids in the profile store.
    """
    risky = (F.when(F.col(name).rlike(_FORMULA), F.col(name)) for name in table.columns)
    found = table.agg(*(F.struct(F.count(value), F.min(value)) for value in risky)).collect()[0]
    return [
        f"A spreadsheet would run the {name} as a formula in {count:,} of the rows, such as "
        f"{printable(example)}. The ids are written unchanged, so do not open the CSV files in "
        "one, or import their columns as text."
        for name, (count, example) in zip(table.columns, found, strict=True)
        if count
    ]
