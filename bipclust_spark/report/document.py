"""What a report says, described once for the page, the terminal and the notebook.

Every string here is plain text. The renderers escape it, so users' names need no care.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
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
    """Formatted cells. The first `labels` columns are words, set left; the rest are set right."""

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
    """A heading, a few sentences and the evidence. The terminal shows only `brief` sections."""

    heading: str
    note: str = ""
    blocks: Sequence[Table | Plot] = ()
    brief: bool = True


@dataclass(frozen=True)
class Report:
    """The finding in a sentence, then the warnings, the headline numbers and the sections."""

    title: str
    finding: str
    warnings: Sequence[str] = ()
    figures: Sequence[Figure] = ()
    sections: Sequence[Section] = ()

    def page(self) -> str:
        """One HTML page that needs no other file and no network."""
        from bipclust_spark.report.markup import render

        return render("page.html", self)

    def text(self) -> str:
        """The same content for a terminal, without the plots."""
        from bipclust_spark.report.terminal import render

        return render(self)

    def _repr_html_(self) -> str:
        from bipclust_spark.report.markup import render

        return render("body.html", self)


class Displayed(ABC):
    """A result that prints as text and displays in a notebook.

    A dataclass that inherits this needs `repr=False`, or it writes a `__repr__` of its own.
    """

    @abstractmethod
    def report(self) -> Report:
        """What there is to say about this result."""

    def __str__(self) -> str:
        return self.report().text()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.report()._repr_html_()
