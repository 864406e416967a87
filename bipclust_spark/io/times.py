"""A column of times, as people have them, in seconds since 1970 (UTC).

Reading takes two steps, because a value such as 03/04/2025 or 20250304 has no meaning until the
whole column has been seen. `time_value` keeps each value as it came, and `read_times` surveys the
column in one pass, settles its format and converts it.

Text is parsed by a regular expression and arithmetic. Spark's own parsers depend on the session's
zone, on its ANSI mode and, for a time without a date, on the clock.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyspark.sql import Column, DataFrame, Row
from pyspark.sql import functions as F
from pyspark.sql import types as T

from bipclust_spark.errors import InputError
from bipclust_spark.io import notes
from bipclust_spark.io.fields import Field
from bipclust_spark.io.moments import DATE_ORDERS, DAY, EPOCH_STEPS, TIME_FORMATS, moment_text
from bipclust_spark.io.text.decoding import printable

_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[A-Z]{{0,6}}"
# Matched in upper case, and with points for commas.
_TEXT = (
    r"\A(?:(?:MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]{0,6}\.? )?"
    rf"(\d{{4}}|\d\d?|{_MONTH})[-/. ]+(\d\d?|{_MONTH})[-/. ]+(\d{{4}}|\d\d?)"
    r"(?:(?:T|[.:]? +|:)([01]?\d|2[0-3]):([0-5]\d)(?::((?:[0-5]\d|60)(?:\.\d+)?))? ?([AP]M)?)?"
    r" ?(?:Z|UTC|GMT)?(?:([-+])([01]\d):?([0-5]\d)?)?\z"
)
# A leading zero turns a group that is absent into the number 0.
_PARTS = r"$1|$2|$3|0$4|0$5|0$6|$7|$8\0$9|$8\0$10"
_PLAIN_ISO = r"\A\d{4}-\d\d-\d\d(?:[T ](?:[01]\d|2[0-3]):[0-5]\d:[0-5]\dZ?)?\z"
_NUMBER = r"\A[-+]?\d{1,25}(\.\d*)?([eE][-+]?\d{1,2})?\z"
# Counts from 1970 are recognized by their size if they fall between 1973 and 2286.
_USUAL_SECONDS = (1e8, 1e10)
# The years 1 to 9999, which Python's dates can hold.
_ALL_SECONDS = (-62_135_596_800, 253_402_300_799)


@dataclass(frozen=True)
class Times:
    """`rows` has the field as seconds since 1970 (UTC), null where it was blank.

    `first` and `last` are None if no row has a time. `blank` counts the rows without one.
    """

    rows: DataFrame
    first: float | None
    last: float | None
    blank: int
    date_order: str | None = None  # Whether the day or the month came first, if that mattered.


def time_value(column: Column, data_type: T.DataType) -> Column:
    """A struct of `seconds` (a timestamp or date), `number` and `text`; at most one is set."""
    seconds = number = F.lit(None).cast("double")
    text = F.lit(None).cast("string")
    if isinstance(data_type, T.TimestampType):
        seconds = F.unix_micros(column) / 1e6
    elif isinstance(data_type, T.TimestampNTZType):
        clock = F.hour(column) * 3600 + F.minute(column) * 60
        second = F.extract(F.lit("SECOND"), column).cast("double")
        seconds = F.unix_date(column.cast("date")) * DAY + clock + second
    elif isinstance(data_type, T.DateType):
        seconds = F.unix_date(column) * DAY
    elif isinstance(data_type, T.NumericType):
        number = F.nanvl(column.cast("double"), number)
    else:
        written = F.trim(column.cast("string"))
        number = F.when(written.rlike(_NUMBER), written.cast("double"))
        text = F.when((written != "") & ~written.rlike(_NUMBER), written)
    return F.struct(seconds.alias("seconds"), number.alias("number"), text.alias("text"))


def read_times(rows: DataFrame, field: Field, time_format: str | None = None) -> Times:
    """Convert `field`, a column of `time_value`s. This runs one Spark job.

    `time_format` is one of `TIME_FORMATS`. It settles the values that it is about, so `day-first`
    does no harm to a column of epoch seconds.
    """
    if time_format not in (None, *TIME_FORMATS):
        raise InputError(
            f"--time-format must be one of {', '.join(TIME_FORMATS)}, not {time_format!r}"
        )
    value = F.col(field.alias)
    survey = _survey(rows, value)
    readings = {"typed": value["seconds"]}
    ends = [survey["typed_first"], survey["typed_last"]]
    if survey["number_first"] is not None:
        name = _number_format(survey, field, time_format)
        if name in EPOCH_STEPS:
            readings[name] = _from_count(value["number"], name)
            ends += [_from_count(survey[f"number_{end}"], name) for end in ("first", "last")]
        else:
            readings[name] = _from_digits(value["number"])
            ends += [survey["yyyymmdd_first"], survey["yyyymmdd_last"]]
    if survey["text"] is not None:
        order = _text_order(survey, field, time_format)
        readings[order] = _from_text(value["text"])[order]
        ends += [survey[f"{order}_first"], survey[f"{order}_last"]]

    known = [end for end in ends if end is not None]
    first, last = min(known, default=None), max(known, default=None)
    if first is not None and last is not None:
        if not _ALL_SECONDS[0] <= first <= last <= _ALL_SECONDS[1]:
            raise InputError(
                f"the column {field.name!r} holds a time outside the years 1 to 9999; "
                "check --time-format"
            )
        _report(field, list(readings)[1:], survey["ordered"] is not None, first, last)
    date_order = list(readings)[-1] if survey["ordered"] is not None else None
    converted = rows.withColumn(field.alias, F.coalesce(*readings.values()))
    return Times(converted, first, last, survey["blank"], date_order)


def _survey(rows: DataFrame, value: Column) -> Row:
    """The range of the column under each format, and a value that each cannot read."""
    rows = rows.select(value["seconds"], value["number"], value["text"])
    rows = rows.toDF("typed", "number", "text")
    number, text = F.col("number"), F.col("text")
    rows = rows.select("*", _from_digits(number).alias("yyyymmdd"), _from_text(text).alias("read"))
    day_first, month_first = (F.col("read")[order] for order in DATE_ORDERS)
    readings = {name: F.col(name) for name in ("typed", "number", "yyyymmdd")}
    readings |= {"day-first": day_first, "month-first": month_first}
    return rows.agg(
        *(F.min(seconds).alias(f"{name}_first") for name, seconds in readings.items()),
        *(F.max(seconds).alias(f"{name}_last") for name, seconds in readings.items()),
        F.min(text).alias("text"),
        F.min(F.when(F.isnull("yyyymmdd"), number)).alias("not_yyyymmdd"),
        F.min(F.when(day_first.isNull(), text)).alias("not_day-first"),
        F.min(F.when(month_first.isNull(), text)).alias("not_month-first"),
        F.min(F.when(day_first.isNull() & month_first.isNull(), text)).alias("unreadable"),
        F.min(F.when(~day_first.eqNullSafe(month_first), text)).alias("ordered"),
        F.count_if(F.isnull("typed") & number.isNull() & text.isNull()).alias("blank"),
    ).collect()[0]


def _number_format(survey: Row, field: Field, asked: str | None) -> str:
    low, high, stray = survey["number_first"], survey["number_last"], survey["not_yyyymmdd"]
    if asked in EPOCH_STEPS:
        return asked
    if stray is None:
        return "yyyymmdd"
    if asked == "yyyymmdd":
        raise InputError(f"the column {field.name!r} holds {stray:.15g}, which is no yyyymmdd date")
    for name in EPOCH_STEPS.keys() - {"days"}:
        if (
            _USUAL_SECONDS[0]
            <= _from_count(low, name)
            <= _from_count(high, name)
            < _USUAL_SECONDS[1]
        ):
            return name
    raise InputError(
        f"the column {field.name!r} holds numbers from {low:.15g} to {high:.15g}, whose unit of "
        f"time is unclear; give --time-format as one of {', '.join(EPOCH_STEPS)}"
    )


def _text_order(survey: Row, field: Field, asked: str | None) -> str:
    holds = f"the column {field.name!r} holds"
    if survey["unreadable"] is not None:
        raise InputError(
            f"{holds} {printable(survey['unreadable'])}, which is not a time. Times look like "
            "2025-03-31, 2025-03-31T18:00:00+02:00 or 31/03/2025 18:00; --null names a missing one"
        )
    strays = {order: survey[f"not_{order}"] for order in DATE_ORDERS}
    if asked in DATE_ORDERS:
        if strays[asked] is not None:
            raise InputError(
                f"{holds} {printable(strays[asked])}, which is no {asked} date; check --time-format"
            )
        return asked
    fitting = [order for order in DATE_ORDERS if strays[order] is None]
    if not fitting:
        raise InputError(
            f"{holds} both {printable(strays['month-first'])}, with the day first, and "
            f"{printable(strays['day-first'])}, with the month first; write its dates in one way"
        )
    if len(fitting) > 1 and survey["ordered"] is not None:
        raise InputError(
            f"{holds} dates such as {printable(survey['ordered'])}, which can be read in two ways; "
            "give --time-format day-first or --time-format month-first"
        )
    return fitting[0]


def _report(
    field: Field, formats: list[str], order_matters: bool, first: float, last: float
) -> None:
    names = [name if order_matters or name not in DATE_ORDERS else "dates" for name in formats]
    said = [f"{name} since 1970" if name in EPOCH_STEPS else name for name in names]
    notes.decided(
        "time_" + ("_and_".join(names).replace("-", "_") or "timestamps"),
        f"The times of {field.name!r} were read as {' and '.join(said) or 'timestamps'}, from "
        f"{moment_text(first)} to {moment_text(last)}. A time without a zone counts as UTC.",
        field.name,
    )


def _from_count(count: Any, name: str) -> Any:
    """Dividing by 1000 rounds correctly, where multiplying by 0.001 may not."""
    step = EPOCH_STEPS[name]
    return count * step if step >= 1 else count / float(round(1 / step))


def _from_digits(number: Column) -> Column:
    """The seconds of yyyymmdd or yyyymmddhhmmss in the years 1900 to 2199, else null."""
    is_day = number.between(19_000_101, 21_991_231)
    fits = (is_day | number.between(19_000_101e6, 21_991_232e6)) & (number % 1 == 0)
    digits = F.when(is_day, number * 1e6).otherwise(number)
    year = F.floor(digits / 1e10)
    month, day, hour, minute, second = (F.floor(digits / 100**at) % 100 for at in range(4, -1, -1))
    clock = F.when((hour < 24) & (minute < 60) & (second < 60), hour * 3600 + minute * 60 + second)
    return F.when(fits, _midnight(year, month, day) + clock)


def _from_text(text: Column) -> Column:
    """A struct of the seconds with the day first and with the month first; null where invalid.

    A date that starts with its year, or that names its month, is the same in both.
    """
    plain = F.translate(F.upper(text), ",\u00a0\u202f|", ".  ?")
    parts = F.split(F.regexp_replace(plain, _TEXT, _PARTS), r"\|")
    # A lambda evaluates its argument once, however often the optimizer copies its uses.
    parsed = F.transform(F.array(parts), lambda part: F.when(F.size(part) > 1, _from_parts(part)))
    # Most exports write plain ISO times, whose fields are at fixed places. That is much quicker.
    year, month, day, hour, minute, second = (
        F.concat(F.lit("0"), F.substring(text, start, 4 if start == 1 else 2)).cast("int")
        for start in (1, 6, 9, 12, 15, 18)
    )
    iso = (_midnight(year, month, day) + hour * 3600 + minute * 60 + second).cast("double")
    both = F.struct(*(iso.alias(order) for order in DATE_ORDERS))
    return F.when(text.rlike(_PLAIN_ISO), both).when(text.isNotNull(), parsed[0])


def _from_parts(parts: Column) -> Column:
    hour, minute, zone_hour, zone_minute = (parts[at].cast("int") for at in (3, 4, 7, 8))
    half_day = parts[6]
    hour = F.when(half_day == "", hour).otherwise(hour % 12 + (half_day == "PM").cast("int") * 12)
    clock = (hour - zone_hour) * 3600 + (minute - zone_minute) * 60

    is_named = [parts[at] >= "A" for at in (0, 1)]
    one, two = (
        F.when(is_named[at], _month_number(parts[at])).otherwise(parts[at].cast("int"))
        for at in (0, 1)
    )
    three = parts[2].cast("int")
    # Years of two digits run from 1969 to 2068, as in POSIX.
    year = F.when(F.length(parts[2]) == 4, three).when(
        F.length(parts[2]) == 2, (three + 31) % 100 + 1969
    )
    is_year_first = ~is_named[0] & (F.length(parts[0]) == 4)

    def seconds(is_month_first: Column) -> Column:
        midnight = _midnight(
            F.when(is_year_first, one).otherwise(year),
            F.when(is_month_first & ~is_year_first, one).otherwise(two),
            F.when(is_year_first, three).when(is_month_first, two).otherwise(one),
        )
        return midnight + clock + parts[5].cast("double")

    return F.struct(
        seconds(is_named[0]).alias("day-first"), seconds(~is_named[1]).alias("month-first")
    )


def _month_number(name: Column) -> Column:
    # In Spark 3.5, `F.array_position` takes no column as the value to find.
    months = F.array(*map(F.lit, _MONTHS))
    return F.call_function("array_position", months, F.substring(name, 1, 3)).cast("int")


def _midnight(year: Column, month: Column, day: Column) -> Column:
    """The start of that day, or null if there is none, where `make_date` might fail the job."""
    start = F.make_date(year.cast("int"), F.when(month.between(1, 12), month.cast("int")), F.lit(1))
    exists = day.between(1, F.dayofmonth(F.last_day(start)))
    return F.when(exists, (F.unix_date(start) + day - 1) * DAY)
