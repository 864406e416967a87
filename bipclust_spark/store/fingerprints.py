"""Fingerprints of tables, which tell whether two runs saw the same data."""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce
from operator import xor

from pyspark.sql import Column
from pyspark.sql import functions as F


def fingerprint(*columns: Column | str) -> Column:
    """An aggregate: 16 hex digits, the same in any order of the rows.

    The rows must be distinct, because two equal ones cancel.
    """
    digest = F.coalesce(F.bit_xor(F.xxhash64(*columns)), F.lit(0))
    return F.lpad(F.lower(F.hex(digest)), 16, "0")


def combined(parts: Iterable[str]) -> str:
    """The fingerprint of a table, from those of its parts."""
    return f"{reduce(xor, (int(part, 16) for part in parts), 0):016x}"
