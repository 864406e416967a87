"""What a command asks of a table's columns, and the checks that it owes them.

Reading is lazy, so a caller adds the checks to its own first aggregate and spares a pass.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from pyspark.sql import Column
from pyspark.sql import functions as F

from bipclust_spark.errors import InputError
from bipclust_spark.io.text.decoding import printable
from bipclust_spark.io.text.names import find_column, missing_column

MAX_ID_LENGTH = 4096


@dataclass(frozen=True)
class Field:
    """The user's column `name`, which comes back as `alias`.

    An id or a text is a string, null if blank. A number is a double, null if blank, and NaN if
    it is no finite number; then the column `{alias}_text` holds what was written.
    """

    name: str
    alias: str
    kind: Literal["id", "number", "text"]
    required: bool = True


def match(fields: Sequence[Field], names: Sequence[str]) -> dict[Field, int]:
    """The position among `names` of each field that is there."""
    positions = {}
    for field in fields:
        position = find_column(field.name, names)
        if position is not None:
            positions[field] = position
        elif field.required:
            raise InputError(missing_column(field.name, names))
    return positions


def number_check(field: Field) -> Column:
    """An aggregate: the least text of `field` that is no finite number, or null."""
    return F.min(f"{field.alias}_text")


def refuse_bad_number(field: Field, value: str | None) -> None:
    """Raise unless `value`, the result of `number_check`, is null."""
    if value is None:
        return
    is_punctuated = value.strip("+-0123456789., ") == "" and ("," in value or "." in value)
    hint = "; --decimal says whether '.' or ',' is the decimal mark" if is_punctuated else ""
    raise InputError(
        f"the column {field.name!r} holds {printable(value)}, which is not a finite number{hint}"
    )


def id_check(fields: Sequence[Field]) -> Column:
    """An aggregate: the length in bytes of the longest value of each of `fields`."""
    return F.array(*(F.max(F.octet_length(field.alias)) for field in fields))


def refuse_long_id(fields: Sequence[Field], lengths: Sequence[int | None]) -> None:
    """Raise if `lengths`, the result of `id_check`, are past the limit."""
    for field, length in zip(fields, lengths, strict=True):
        if (length or 0) > MAX_ID_LENGTH:
            raise InputError(
                f"the column {field.name!r} holds an id of {length:,} bytes; "
                f"the limit is {MAX_ID_LENGTH:,}"
            )
