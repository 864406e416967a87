"""A report, which renders itself as a page, as text, or in a notebook.

The modules that describe a result import all that they need from here. The renderers, `markup`
and `terminal`, know only the elements.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

from bipclust_spark.report import markup, terminal
from bipclust_spark.report.elements import Content, Figure, Plot, Section, Table

__all__ = ["Displayed", "Figure", "Plot", "Report", "Section", "Table"]


class Report(Content):
    """What a result has to say, ready to be shown."""

    def page(self) -> str:
        """One HTML page that needs no other file and no network."""
        return markup.render("page.html", self)

    def text(self) -> str:
        """The same content for a terminal, without the plots."""
        return terminal.render(self)

    def _repr_html_(self) -> str:
        return markup.render("body.html", self)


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
