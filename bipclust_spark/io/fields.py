"""What a command asks of a table's columns, and how ids and numbers are read from them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from pyspark.sql import Column
from pyspark.sql import functions as F

from bipclust_spark.errors import InputError


@dataclass(frozen=True)
class Field:
    """The user's column `name`, which comes back as `alias`."""

    name: str
    alias: str
    kind: Literal["id", "number", "text"]
    required: bool = True


def number_check(field: Field) -> Column:
    """An aggregate: the least text of `field` that is no finite number, or null."""
    return F.min(f"{field.alias}_text")


def refuse_bad_number(field: Field, value: str | None) -> None:
    """Raise unless `value`, the result of `number_check`, is null."""
    if value is not None:
        raise InputError(f"Column {field.name!r} holds {value!r}, which is not a finite number.")
