"""Checks of ids: too long, mangled as numbers, or words that stand for a null or a total.

A reader adds `id_check` to an aggregate that it runs anyway, and hands the result to `review_ids`.
The aggregate only sets bits. Ids are fetched in a second job, and only if a bit raises a doubt.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from decimal import Decimal

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipclust_spark.errors import InputError
from bipclust_spark.io import notes
from bipclust_spark.io.fields import MAX_ID_LENGTH, Field
from bipclust_spark.io.ids import ROUNDED
from bipclust_spark.io.text.decoding import printable
from bipclust_spark.io.text.spellings import MISSING_WORDS, TOTALS, in_usual_cases

SCIENTIFIC = r"-?[1-9](?:\.[0-9]+)?[eE]\+?[0-9]{1,2}"
TOTAL_LABELS = in_usual_cases([*TOTALS, *(f"{label}:" for label in TOTALS)])

_TOO_LONG, _FLOAT, _WORD, _EXPONENT, _LONG_EVEN, _LONG_OTHER = (1 << bit for bit in range(6))
_WORDS = [*in_usual_cases(MISSING_WORDS), "NaN", "NaT", *TOTAL_LABELS]
_SPREADSHEET_DIGITS = 15
_LONGEST_NUMBER = 30
_MOST_SAMPLES = 200
_AS_TEXT = "export the ids again as text or as integers"


def id_check(fields: Sequence[Field]) -> Column:
    """An aggregate: for each of `fields`, a bit for each kind of id that it holds."""
    return F.array(*(F.bit_or(_kind(field.alias)) for field in fields))


def review_ids(frame: DataFrame, fields: Sequence[Field], *results: Sequence[int | None]) -> None:
    """Refuse or warn about the ids in `frame`, given the results of `id_check(fields)` on it.

    There is one result for each group of the aggregate.
    """
    for at, field in enumerate(fields):
        kinds = 0
        for result in results:
            kinds |= result[at] or 0
        ids = frame.select(F.col(field.alias).alias("id"))
        if kinds & _TOO_LONG:
            length = ids.agg(F.max(F.octet_length("id"))).collect()[0][0]
            raise InputError(
                f"the column {field.name!r} holds an id of {length:,} bytes; "
                f"the limit is {MAX_ID_LENGTH:,}"
            )
        # Rounding to 15 digits or to a double leaves only even numbers. One odd id clears them all.
        doubts = [_FLOAT, _WORD, _EXPONENT] + ([] if kinds & _LONG_OTHER else [_LONG_EVEN])
        for kind in (kind for kind in doubts if kinds & kind):
            suspects = ids.where(_kind("id") == kind).distinct()
            found = suspects.orderBy(F.length("id").desc(), "id").head(_MOST_SAMPLES)
            _JUDGES[kind](field.name, [row.id for row in found])


def may_have_totals(result: Sequence[int | None], at: int = 0) -> bool:
    """Whether the field at that place of an `id_check` could hold one of `TOTAL_LABELS`."""
    return bool((result[at] or 0) & _WORD)


def _kind(name: str) -> Column:
    """The bit of one id. Cheap tests spare nearly every id the regular expression."""
    text, length = F.col(name), F.octet_length(name)
    may_have_exponent = (length <= _LONGEST_NUMBER) & (
        text.contains(".") | F.substring(text, 2, 1).isin("e", "E")
    )
    ends_even = F.substring(text, -1, 1).isin(*"02468")
    return (
        F.when(length > MAX_ID_LENGTH, _TOO_LONG)
        .when(text.startswith(ROUNDED), _FLOAT)
        .when(text.isin(_WORDS), _WORD)
        .when(may_have_exponent & text.rlike(rf"\A{SCIENTIFIC}\z"), _EXPONENT)
        .when(
            (length > _SPREADSHEET_DIGITS) & (length <= _LONGEST_NUMBER) & (text < ":"),
            F.when(ends_even, _LONG_EVEN).otherwise(_LONG_OTHER),
        )
        .otherwise(0)
    )


def _judge_floats(name: str, ids: list[str]) -> None:
    if numbers := [text[1:] for text in ids if re.fullmatch(f"{SCIENTIFIC}|-?Infinity", text[1:])]:
        raise _lost_digits(name, numbers[0])


def _judge_words(name: str, ids: list[str]) -> None:
    for text in ids:
        meaning = "labels a row of totals" if text in TOTAL_LABELS else "stands for a missing value"
        notes.warn(
            f"The column {name!r} holds {text!r}, which was kept as an id. If it {meaning}, "
            f"pass --null {text!r}."
        )


def _judge_exponents(name: str, ids: list[str]) -> None:
    """1e3 could be a real id, but 1.23457E+18 is what is left of one."""
    for text in ids:
        number = Decimal(text)
        if len(number.as_tuple().digits) > 4 and abs(number) >= 2**53:
            raise _lost_digits(name, text)
    notes.warn(
        f"The column {name!r} holds ids that look like numbers in scientific notation, such as "
        f"{printable(ids[0])}. They were kept as written, so they match no id that is written in "
        f"full, and digits may be lost. If a tool changed them, {_AS_TEXT}; --null leaves one out."
    )


def _judge_long_numbers(name: str, ids: list[str]) -> None:
    """Warn if all long ids are rounded, unless so few would often look that way by chance."""
    if not all(re.fullmatch("-?[1-9][0-9]*", text) for text in ids):
        return
    digits = [text.lstrip("-") for text in ids]
    tails = "".join(text[_SPREADSHEET_DIGITS:] for text in digits)
    numbers = [int(text) for text in digits]
    spare_bits = sum(max(number.bit_length() - 53, 0) for number in numbers)
    if len(tails) >= 3 and not tails.strip("0"):
        sign = f"has only zeros after its first {_SPREADSHEET_DIGITS} digits, as in a spreadsheet"
    # A double is printed either exactly, or as its shortest digits followed by zeros.
    elif spare_bits >= 10 and all(n in (float(n), Decimal(repr(float(n)))) for n in numbers):
        sign = "is rounded as a floating-point number would be"
    else:
        return
    notes.warn(
        f"Every long id in the column {name!r}, such as {printable(ids[0])}, {sign}. If digits "
        f"were lost, different ids have become one: {_AS_TEXT}."
    )


def _lost_digits(name: str, number: str) -> InputError:
    return InputError(
        f"the column {name!r} holds the id {number}, a floating-point number too large to keep "
        f"all its digits. Digits are lost, so different ids may have become one; {_AS_TEXT} "
        "(in pandas, read them with dtype=str or dtype='Int64')"
    )


_JUDGES = {
    _FLOAT: _judge_floats,
    _WORD: _judge_words,
    _EXPONENT: _judge_exponents,
    _LONG_EVEN: _judge_long_numbers,
}
