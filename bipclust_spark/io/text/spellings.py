"""The words that databases, statistics packages and spreadsheets write in place of data."""

from __future__ import annotations

from collections.abc import Iterable

# MySQL, PostgreSQL and Hive write these for null, and nobody chooses one as an id.
MISSING_IDS = ("\\N", "__HIVE_DEFAULT_PARTITION__")

# The rest of this module is in lower case.
# These are missing in a column of numbers. In a column of ids they could be real: NA is Namibia.
MISSING_WORDS = (
    *("null", "(null)", "<null>", "[null]", "none", "nil", "<nil>", "undefined"),
    *("na", "n/a", "n.a.", "<na>", "#n/a", "#na", "#nv", "nan", "-nan", "nat", "(blank)"),
    ".",  # SAS and Stata
)
MISSING_NUMBERS = (*MISSING_WORDS, *(spelling.lower() for spelling in MISSING_IDS))

# Pairs of (false, true). Excel translates its booleans into the language of its user.
BOOLEANS = (
    *(("false", "true"), ("f", "t"), ("no", "yes"), ("n", "y"), ("off", "on")),
    *(("falsch", "wahr"), ("nein", "ja"), ("faux", "vrai"), ("non", "oui")),
    *(("falso", "verdadero"), ("falso", "vero"), ("falso", "verdadeiro"), ("onwaar", "waar")),
)

# The labels of a row of sums. pandas calls the margin of a pivot table "All".
TOTALS = (
    *("total", "totals", "grand total", "subtotal", "sum", "all", "overall"),
    *("total general", "total général", "totale", "totaal", "合計", "合计", "总计", "итого"),
    *("summe", "gesamt", "gesamtsumme", "gesamtergebnis"),
)


def in_usual_cases(words: Iterable[str]) -> list[str]:
    """Each word in lower, upper and title case, so that a lookup need not fold every value."""
    cases = (str.lower, str.upper, str.title, str.capitalize)
    return sorted({case(word) for word in words for case in cases})
