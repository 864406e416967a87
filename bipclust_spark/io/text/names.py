"""Finding a column by the name that the user gave."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

from bipclust_spark.errors import InputError
from bipclust_spark.io.text.decoding import printable

_MOST_LISTED = 30


def plain(name: str) -> str:
    """A name without its letter case, spaces and underscores."""
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", name).casefold())


def find_column(name: str, names: Sequence[str]) -> int | None:
    """The position of `name`: its exact spelling if that is there, else an inexact match."""
    found = [at for at, other in enumerate(names) if other == name]
    found = found or [at for at, other in enumerate(names) if plain(other) == plain(name)]
    if len(found) > 1:
        rivals = ", ".join(printable(names[at]) for at in found[:_MOST_LISTED])
        raise InputError(f"{len(found)} columns could be {name!r} ({rivals}); rename all but one")
    return found[0] if found else None


def missing_column(name: str, names: Sequence[str]) -> str:
    listed = ", ".join(map(printable, names[:_MOST_LISTED]))
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return f"there is no column {name!r}; the columns are {listed}{more}"
