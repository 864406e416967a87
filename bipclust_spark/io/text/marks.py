"""Numbers as people write them, and which of '.' and ',' is their decimal mark."""

from __future__ import annotations

import re
from collections.abc import Iterable

from bipclust_spark.errors import InputError
from bipclust_spark.io.text.decoding import printable

MINUS = "\u2212"
_NEUTRAL = " \u00a0\u2009\u202f'\u2019"
_OTHER_MARK = {".": ",", ",": "."}


def separators(mark: str) -> str:
    """What may stand between groups of digits when `mark` stands before the decimals."""
    return _OTHER_MARK[mark] + _NEUTRAL


def grammar(mark: str, *, plain: bool = False) -> str:
    """A pattern for Python and Java alike. A `plain` number is one that a program would write."""
    whole = "[0-9]+"
    if not plain:
        gaps = [f"[{_OTHER_MARK[mark]}]", f"[{_NEUTRAL}]"]  # One number keeps to one kind.
        # Groups are of three digits; in India, of two before the last.
        groups = "|".join(
            f"(?:{gap}[0-9]{{3}}){{1,20}}|(?:{gap}[0-9]{{2}}){{1,20}}{gap}[0-9]{{3}}"
            for gap in gaps
        )
        whole = f"(?:[1-9][0-9]{{0,2}}(?:{groups})|{whole})"
    digits = f"(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
    signed = f"[-+{'' if plain else MINUS}]?{digits}(?:[eE][-+]?[0-9]+)?"
    # Accounts write a return as (5), and SAP as 5-.
    return signed if plain else f"(?:{signed}|[(]{digits}[)]|{digits}-)"


def decimal_mark(texts: Iterable[str], delimiter: str) -> str:
    """The mark that some number proves, as 12,5 does and 1,250 does not."""
    readers = {mark: re.compile(grammar(mark)).fullmatch for mark in ".,"}
    proofs: dict[str, str] = {}
    doubts = []
    for text in sorted({text.strip() for text in texts if "." in text or "," in text}):
        marks = [mark for mark, reads in readers.items() if reads(text)]
        if len(marks) == 1:
            proofs.setdefault(marks[0], text)
        elif marks and ("," in text or not point_is_usual(delimiter)):
            doubts.append(text)
    if len(proofs) == 2:
        raise InputError(
            f"{printable(proofs['.'])} has '.' as its decimal mark and {printable(proofs[','])} "
            "has ','; write all numbers one way"
        )
    if doubts and not proofs:
        raise InputError(
            f"in {printable(doubts[0])}, the mark could stand before decimals or thousands; "
            "name the decimal mark with --decimal . or --decimal ,"
        )
    return next(iter(proofs), ".")


def point_is_usual(delimiter: str) -> bool:
    """Spreadsheets write semicolons where the decimal mark is a comma: there 1.250 is in doubt."""
    return delimiter != ";"
