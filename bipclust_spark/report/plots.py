"""The colours and axes that the pages share. Importing this does not import matplotlib."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axis import Axis

INK = "#1c2430"
MUTED = "#5b6675"
RULE = "#d9dee5"
BASELINE = "#a9b3c1"
ACCENT = "#1f66c1"
CONTRAST = "#d9730d"
SERIES = (ACCENT, CONTRAST, "#14866d", "#b5499b", "#7a5c2e", MUTED)

_LONGEST_LABEL = 28


def percent_axis(axis: Axis) -> None:
    """Write shares as percentages."""
    axis.set_major_formatter(lambda value, _: f"{100 * value:g}%")


def log_axis(axis: Axis) -> None:
    """Use a log scale with plain numbers: the default labels need mathtext, which is off."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
    axis.set_major_formatter("{x:,.10g}")
    axis.set_minor_formatter("")


def short(label: str) -> str:
    """A label from the user's data, truncated so that it leaves room for the axes."""
    label = " ".join(label.split())
    return label if len(label) <= _LONGEST_LABEL else label[: _LONGEST_LABEL - 1] + "…"
