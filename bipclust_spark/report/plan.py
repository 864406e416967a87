"""The report of a plan: which design to run, and what would change that advice."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from bipclust_spark.report.document import Figure, Plot, Report, Section, Table
from bipclust_spark.report.formats import count, number, percent
from bipclust_spark.report.plots import ACCENT, CONTRAST, INK, MUTED
from bipclust_spark.report.record import leak_text, settings_section

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Summary = Mapping[str, Any]


def describe(summary: Summary) -> Report:
    """The report for the content of `plan.json`."""
    return Report(
        title=f"Experiment plan for {summary['metric']}",
        finding=_finding(summary),
        warnings=summary["warnings"],
        figures=_figures(summary),
        sections=[
            _designs(summary),
            _spillovers(summary),
            *_total(summary),
            *settings_section(summary),
        ],
    )


def design_name(row: Summary) -> str:
    return "unit-level" if row["clusters"] is None else f"{count(row['clusters'])} clusters"


def _advice(row: Summary) -> str:
    return "randomize by unit" if row["clusters"] is None else f"use {design_name(row)}"


def _adjusted(row: Summary, key: str) -> float | None:
    """With CUPED if there is a covariate."""
    value: float | None = row[key if row["std_error_cuped"] is None else f"{key}_cuped"]
    return value


def _finding(summary: Summary) -> str:
    chosen, ranges = summary["recommended"], summary["best_ranges"]
    advice = _advice(chosen).capitalize()
    if len(ranges) == 1:
        return f"{advice}: no other design here has less error, whatever the spillover."
    place = [each["clusters"] for each in ranges].index(chosen["clusters"])
    finding = f"{advice}, if the spillover is about {number(chosen['spillover'])} a unit."
    if place:
        finding += f" Below {number(chosen['from'])}, {_advice(ranges[place - 1])}."
    if chosen["to"] is not None:
        finding += f" Above {number(chosen['to'])}, {_advice(ranges[place + 1])}."
    return finding


def _figures(summary: Summary) -> list[Figure]:
    chosen = summary["recommended"]["clusters"]
    row = next(row for row in summary["candidates"] if row["clusters"] == chosen)
    mde, mean = _adjusted(row, "mde"), summary["mean"]
    relative = f"{percent(mde / abs(mean))} of the mean, {number(mean)}" if mde and mean else ""
    held_out = summary["settings"]["holdout"] is not None
    return [
        Figure("Design", design_name(row), f"for {count(summary['units'])} units"),
        Figure("Detectable effect", number(mde), relative),
        Figure("Leak", leak_text(summary, row["leak"]), "held out" if held_out else "in sample"),
    ]


def _designs(summary: Summary) -> Section:
    settings, rows = summary["settings"], summary["candidates"]
    note = (
        "Fewer clusters keep more of the interference inside an arm, which lowers the bias, but "
        "make the estimate noisier. The standard error is that of an A/A test on the past "
        f"outcomes. The MDE is the least difference in means found {percent(settings['power'], 0)} "
        f"of the time by a test at {settings['alpha']:g}. The RMSE joins noise and bias."
    )
    if settings["holdout"] is None:
        note += " Without --holdout the leak of clusters, and so their bias, looks too low."
    columns = {"std_error": "Std. error", "mde": "MDE"}
    if rows[0]["std_error_cuped"] is not None:
        columns |= {"std_error_cuped": "CUPED error", "mde_cuped": "CUPED MDE"}
    columns["rmse"] = "RMSE"
    cells = [
        [design_name(row), leak_text(summary, row["leak"]), *(number(row[key]) for key in columns)]
        for row in rows
    ]
    spillover = number(summary["recommended"]["spillover"])
    plot = Plot(
        f"Bias against noise, at a spillover of {spillover}", partial(_draw_errors, summary)
    )
    return Section("The designs", note, [plot, Table(["Design", "Leak", *columns.values()], cells)])


def _spillovers(summary: Summary) -> Section:
    note = (
        "The spillover is how far a unit's outcome would move, up or down, if everything that it "
        "competes for went from control to treatment. History can't tell it."
    )
    if summary["settings"]["spillover"] is None:
        note += (
            " This plan assumes one as large as the least effect that unit-level randomization "
            "detects. Give your own with --spillover."
        )
    cells = [
        [
            design_name(each),
            number(each["from"]),
            "any" if each["to"] is None else number(each["to"]),
        ]
        for each in summary["best_ranges"]
    ]
    plot = Plot("Predicted error by spillover", partial(_draw_curves, summary), 3.2)
    table = Table(["Best design", "From a spillover of", "Up to"], cells)
    return Section("When the advice changes", note, [plot, table])


def _total(summary: Summary) -> list[Section]:
    """The errors of the total effect, if the plan had events."""
    rows = [row for row in summary["candidates"] if row.get("std_error_total") is not None]
    if not rows:
        return []
    best = min(rows, key=lambda row: row["mde_total"] or math.inf)
    note = (
        "If the test logs its events, and the treatment does not change who meets what, the "
        "analysis estimates the spillover and adds it. That trades the bias for more noise, and "
        f"the noise is least if you {_advice(best)}. The last column is the share of the spillover "
        "that the design leaves to this model."
    )
    cells = [
        [
            design_name(row),
            number(row["std_error_total"]),
            number(row["mde_total"]),
            percent(row["foreign_share"], 0),
        ]
        for row in rows
    ]
    table = Table(["Design", "Std. error", "MDE", "Left to the model"], cells)
    return [Section("The total effect from events", note, [table])]


def _draw_errors(summary: Summary, axes: Axes) -> None:
    rows, spillover = summary["candidates"], summary["recommended"]["spillover"]
    series = {
        "Bias": ([spillover * row["bias_per_spillover"] for row in rows], CONTRAST),
        "Standard error": ([_adjusted(row, "std_error") for row in rows], ACCENT),
        "RMSE": ([row["rmse"] for row in rows], INK),
    }
    names = ["unit-level" if row["clusters"] is None else count(row["clusters"]) for row in rows]
    for label, (values, color) in series.items():
        axes.plot(names, values, marker="o", color=color, label=label)
    axes.set(xlabel="Clusters", ylim=(0, 1.1 * max(series["RMSE"][0]) or 1))
    _finish(axes)


def _draw_curves(summary: Summary, axes: Axes) -> None:
    for row in summary["candidates"]:
        style: dict[str, Any] = {"color": INK, "dashes": (4, 2)} if row["clusters"] is None else {}
        axes.plot(summary["spillovers"], row["rmse_by_spillover"], label=design_name(row), **style)
    axes.axvline(summary["recommended"]["spillover"], color=MUTED, linestyle=":", label="assumed")
    axes.set(xlabel="Spillover", ylabel="RMSE", ylim=(0, None))
    axes.margins(x=0)
    _finish(axes)


def _finish(axes: Axes) -> None:
    axes.grid(axis="y")
    axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1))
