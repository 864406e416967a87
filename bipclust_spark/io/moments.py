"""Moments and durations as settings give them, in seconds. Nothing here needs Spark."""

from __future__ import annotations

import re
from datetime import date, datetime, timedelta, timezone

from bipclust_spark.errors import InputError

DAY = 86_400.0
# The seconds in one step of a column that counts from 1970.
EPOCH_STEPS = {
    "days": DAY,
    "seconds": 1.0,
    "milliseconds": 1e-3,
    "microseconds": 1e-6,
    "nanoseconds": 1e-9,
}
DATE_ORDERS = ("day-first", "month-first")
TIME_FORMATS = (*DATE_ORDERS, "yyyymmdd", *EPOCH_STEPS)

_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
_MOMENT = re.compile(
    r"(\d{4})-?(\d\d)-?(\d\d)"
    r"(?:[T ](\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?(?:Z|UTC|([-+])(\d\d):?(\d\d)?)?)?"
)
_DURATION = re.compile(r"(\d+(?:\.\d+)?) ?(w|weeks?|d|days?|h|hours?|min|minutes?|s|seconds?)")
_SECONDS = {"w": 7 * DAY, "d": DAY, "h": 3600.0, "m": 60.0, "s": 1.0}
_LONGEST = 36_500 * DAY


def parse_moment(value: str | date, flag: str) -> float:
    """Seconds since 1970 of an ISO date or time. No zone means UTC, and a date its first moment."""
    text = value.isoformat() if isinstance(value, date) else str(value).strip()
    try:
        found = _MOMENT.fullmatch(text.upper())
        if found is None:
            raise ValueError(text)
        year, month, day, hour, minute = (int(part or 0) for part in found.groups()[:5])
        moment = datetime(year, month, day, hour, minute, tzinfo=timezone.utc)
    except ValueError:
        raise InputError(
            f"{flag} must be a date such as 2025-03-31, or a time such as "
            f"2025-03-31T18:00:00+02:00, not {text[:40]!r}"
        ) from None
    offset = (int(found[8] or 0) * 3600 + int(found[9] or 0) * 60) * (-1 if found[7] == "-" else 1)
    return (moment - _EPOCH).total_seconds() - offset + float(found[6] or 0)


def parse_duration(value: str | timedelta, flag: str) -> float:
    """The seconds in a duration such as `28d`, `4w` or `36h`."""
    if isinstance(value, timedelta):
        seconds = value.total_seconds()
    else:
        found = _DURATION.fullmatch(str(value).strip().lower())
        seconds = float(found[1]) * _SECONDS[found[2][0]] if found else 0.0
    if not 1 <= seconds <= _LONGEST:
        raise InputError(
            f"{flag} must be a duration such as 28d, 4w or 36h, from a second to a century, "
            f"not {str(value)[:40]!r}"
        )
    return seconds


def moment_text(seconds: float) -> str:
    """The ISO form in UTC, which `parse_moment` reads back to the microsecond."""
    return (_EPOCH + timedelta(seconds=seconds)).isoformat().replace("+00:00", "Z")


def duration_text(seconds: float) -> str:
    """A duration for people, in days, hours or minutes, as `parse_duration` reads it."""
    name, step = next(
        (name, step)
        for name, step in (("d", DAY), ("h", 3600.0), ("min", 60.0), ("s", 1.0))
        if seconds >= step or name == "s"
    )
    return f"{round(seconds / step, 2):g}{name}"
