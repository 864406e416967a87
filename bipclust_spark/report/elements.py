"""The elements of a report, described once for the page, the terminal and the notebook.

Every string here is plain text. The renderers escape it, so it may hold names from users' data.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Figure:
    """A headline number, already formatted."""

    label: str
    value: str
    note: str = ""


@dataclass(frozen=True)
class Table:
    """Formatted cells. The first `labels` columns are aligned left, and the others right."""

    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    caption: str = ""


@dataclass(frozen=True)
class Plot:
    """A drawing on one set of axes, `height` inches tall. Two `half` plots share a row."""

    caption: str
    draw: Callable[[Axes], object]
    height: float = 2.8
    half: bool = False


@dataclass(frozen=True)
class Section:
    """A heading, a few sentences, and tables or plots. The terminal shows only `brief` sections."""

    heading: str
    note: str = ""
    exhibits: Sequence[Table | Plot] = ()
    brief: bool = True


@dataclass(frozen=True)
class Content:
    """The finding in a sentence, then the warnings, the headline numbers and the sections."""

    title: str
    finding: str
    warnings: Sequence[str] = ()
    figures: Sequence[Figure] = ()
    sections: Sequence[Section] = ()
