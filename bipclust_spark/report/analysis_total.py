"""The part of an analysis report that shows how the total effect follows from the events."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bipclust_spark.analysis.headline import TOTAL
from bipclust_spark.report.document import Plot, Section, Table
from bipclust_spark.report.formats import count, interval, number, p_value, percent
from bipclust_spark.report.plots import ACCENT, CONTRAST, percent_axis, short

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Summary = Mapping[str, Any]

_MOST_PLOTS = 6
_PARTS = {"direct": "Direct", "interference": "Spillover"}


def total_sections(summary: Summary) -> list[Section]:
    """No section, unless the analysis reduced its events."""
    events = summary.get("events")
    if not events or not events["checks"]:
        return []
    rows = [row for row in summary["results"] if row["estimator"] == TOTAL and row["direct"]]
    return [*([_parts(summary, rows)] if rows else []), _checks(events)]


def _parts(summary: Summary, rows: list[Summary]) -> Section:
    events = summary["events"]
    note = (
        "The direct part is what a unit gains from its own cluster's arm. The spillover is what it "
        "gains or loses when the other clusters are treated too. They make "
        f"{percent(events['foreign_share'], 0)} of the events on its items, and the slope of its "
        "outcome in their treated share gives the spillover."
    )
    cells = [
        [
            row["metric"],
            row["arm"],
            label,
            number(row[key]["estimate"]),
            interval(row[key]["ci_low"], row[key]["ci_high"]),
            p_value(row[key]["p_value"]),
        ]
        for row in rows
        for key, label in _PARTS.items()
    ]
    plots = [
        Plot(
            f"Mean {plot['metric']} of an event, against its recentred exposure. The total effect "
            "assumes a straight line",
            partial(draw_exposure, plot, summary["control"]),
        )
        for plot in events["plots"][:_MOST_PLOTS]
    ]
    table = Table(["Metric", "Arm", "Part", "Effect", "Interval", "p"], cells, 3)
    return Section("Direct part and spillover", note, [table, *plots])


def _checks(events: Summary) -> Section:
    note = (
        f"Of {count(events['rows'])} events, {count(events['rows_assigned'])} are of assigned "
        "units. The total effect is withheld if an arm has more or fewer events than control, or "
        "meets other items."
    )
    cells = [
        [
            row["arm"],
            number(row["views_per_unit"]),
            number(row["control_views_per_unit"]),
            p_value(row["p_views"]),
            p_value(row["p_items"]),
        ]
        for row in events["checks"]
    ]
    columns = ["Arm", "Events a unit", "In control", "p, as many events", "p, the same items"]
    return Section("Who met what", note, [Table(columns, cells)], brief=False)


def draw_exposure(plot: Summary, control: str, axes: Axes) -> None:
    """Each arm's points with their approximate 95% intervals, and the fitted slope through them."""
    handles = []
    for side, color in (("treated", CONTRAST), ("control", ACCENT)):
        keys = ("exposure", "outcome", "std_error")
        x, y, error = (np.array([point[key] for point in plot[side]]) for key in keys)
        handles.append(axes.errorbar(x, y, 2 * error, fmt="o", color=color, elinewidth=1))
        if len(x):
            weights = 1 / error**2 if error.all() else None
            level = np.average(y - plot["slope"] * x, weights=weights)
            axes.plot(x, level + plot["slope"] * x, color=color, linewidth=1.2)
    names = [f" {short(name)}" for name in (plot["arm"], control)]
    axes.legend(handles, names, loc="upper left", bbox_to_anchor=(1, 1))
    axes.set(xlabel="Treated share of the item, less its expected value", ylabel="Mean outcome")
    percent_axis(axes.xaxis)
    axes.grid(axis="y")
