"""A report as plain text."""

from __future__ import annotations

import textwrap
import unicodedata
from collections.abc import Iterator, Sequence

from bipclust_spark.report.elements import Content, Section, Table

_WIDTH = 96


def render(report: Content) -> str:
    """The finding, the warnings, the headline numbers and the brief sections."""
    parts = [_underlined(report.title, "="), _wrapped(report.finding)]
    parts += [_wrapped(f"Warning: {warning}") for warning in report.warnings]
    if report.figures:
        rows = [(figure.label, figure.value, figure.note) for figure in report.figures]
        parts.append(_aligned(rows, left=(True, False, True)))
    for section in report.sections:
        if section.brief:
            parts += _section(section)
    return "\n\n".join(parts)


def _section(section: Section) -> Iterator[str]:
    tables = [exhibit for exhibit in section.exhibits if isinstance(exhibit, Table)]
    if section.exhibits and not tables:
        return  # The text of this section describes plots, which a terminal cannot show.
    yield f"{_underlined(section.heading, '-')}\n{_wrapped(section.note)}".rstrip()
    for table in tables:
        left = [column < table.labels for column in range(len(table.columns))]
        lines = _aligned([table.columns, *table.rows], left)
        yield f"{_wrapped(table.caption)}\n{lines}" if table.caption else lines


def _aligned(rows: Sequence[Sequence[str]], left: Sequence[bool]) -> str:
    cells = [[_printable(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    lines = ("  " + "  ".join(map(_padded, row, widths, left)) for row in cells)
    return "\n".join(line.rstrip() for line in lines)


def _padded(cell: str, width: int, left: bool) -> str:
    gap = " " * (width - _width(cell))
    return cell + gap if left else gap + cell


def _underlined(heading: str, rule: str) -> str:
    heading = _printable(heading)
    return f"{heading}\n{rule * _width(heading)}"


def _wrapped(text: str) -> str:
    return textwrap.fill(_printable(text), _WIDTH, break_long_words=False, break_on_hyphens=False)


def _printable(text: str) -> str:
    """Spell out control characters, which a terminal would obey."""
    return "".join(repr(c)[1:-1] if unicodedata.category(c) == "Cc" else c for c in text)


def _width(text: str) -> int:
    """Terminal columns: East Asian characters take two."""
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)
