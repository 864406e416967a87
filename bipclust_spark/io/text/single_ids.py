"""One id in Python, normalized as `io.ids` normalizes a column. Nothing here needs Spark."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Container
from decimal import Decimal

from bipclust_spark.errors import InputError

# No float column writes a leading zero, so 007.0 stays as it is.
WHOLE_FLOAT = r"^(0|-?[1-9][0-9]*)\.0+(?!\n)$"

_WHOLE_FLOAT = re.compile(WHOLE_FLOAT)


def id_of(value: object, missing: Container[str] = ()) -> str | None:
    """The id as text: 17850, "17850" and 17850.0 all give "17850". A missing id gives None."""
    if not isinstance(value, str):
        value = _text_of(value)
    text = value.strip(" ")
    if text.endswith("0") and ".0" in text:
        text = _WHOLE_FLOAT.sub(r"\1", text)
    return None if not text or text in missing else text


def _text_of(value: object) -> str:
    if value is None or type(value).__name__ == "NAType":  # That is pandas' missing value.
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, bytes):
        return value.decode()
    if isinstance(value, Decimal):
        return format(value, "f")
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        if math.isnan(value):
            return ""
        if abs(float(value)) >= 2**53:
            raise InputError(f"The id {value!r} is a float that has lost digits. Pass it as text.")
        return str(int(float(value))) if value % 1 == 0 else str(value)
    return str(value)
