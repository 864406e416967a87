"""The colours and axes that the pages share. Importing this does not import matplotlib."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

INK = "#1c2430"
MUTED = "#5b6675"
RULE = "#d9dee5"
BASELINE = "#a9b3c1"
ACCENT = "#1f66c1"
CONTRAST = "#d9730d"
SERIES = (ACCENT, CONTRAST, "#14866d", "#b5499b", "#7a5c2e", MUTED)

_LONGEST_LABEL = 28
_COLORS = {"dim": ACCENT, "cuped": ACCENT, "ips": MUTED}


def percent_axis(axis: Axis) -> None:
    """Write shares as percentages."""
    axis.set_major_formatter(lambda value, _: f"{100 * value:g}%")


def short(label: str) -> str:
    """A label from the user's data, truncated so that it leaves room for the axes."""
    label = " ".join(label.split())
    return label if len(label) <= _LONGEST_LABEL else label[: _LONGEST_LABEL - 1] + "…"


def draw_effects(rows: Mapping[str, Mapping[str, Any]], axes: Axes) -> None:
    """An estimate with its interval for each label, one below the other."""
    for place, row in enumerate(rows.values()):
        color = _COLORS.get(row["estimator"], CONTRAST)
        if row["ci_low"] is not None:
            axes.plot([row["ci_low"], row["ci_high"]], [place, place], color=color, linewidth=2)
        axes.plot(row["estimate"], place, "o", color=color)
    axes.axvline(0, color=INK, linewidth=1)
    axes.set_yticks(range(len(rows)), list(rows))
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0, labelcolor=INK)
    axes.grid(axis="x")
