"""The part of an analysis report that tells what interference did to the estimate."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bipclust_spark.report.document import Plot, Section, Table
from bipclust_spark.report.formats import interval, number, p_value, percent
from bipclust_spark.report.plots import percent_axis, short
from bipclust_spark.report.record import leak_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Summary = Mapping[str, Any]

_LEMMAS = {
    "bias": "Missed part of the effect, at γ = {gamma}",
    "lipschitz_bound": "Most bias, if no slope is above {lipschitz}",
    "delta_bound": "Most bias, if exposure beyond Δ = {delta} adds at most {bound}",
}


def bias_sections(summary: Summary) -> list[Section]:
    if summary["interference"] is None and summary.get("events"):
        return []
    if summary["interference"] is None:
        note = (
            "Not measured. Units in different arms may compete for the same items, which biases "
            "the difference in means. Give --events or --edges to see by how much."
        )
        return [Section("Interference", note)]
    return [_interference(summary), _exposure(summary)]


def _interference(summary: Summary) -> Section:
    measured = summary["interference"]
    note = (
        f"The leak is {leak_text(summary, measured['leak'])}. If an outcome changes by γ for each "
        "step of exposure, which runs from -1 (all control) to 1 (all treated), the effect of "
        f"treating everybody is the difference in means + {number(measured['bias_per_gamma'])} γ."
    )
    gammas = {"gamma_at_flip": "Significance flips at γ", "gamma_at_zero": "Effect is 0 at γ"}
    if (gamma := summary["settings"]["gamma"]) is not None:
        gammas["total_effect_at_gamma"] = f"Effect if γ = {gamma:g}"
    flips = [
        [row["metric"], row["arm"], *(number(row[key]) for key in gammas)]
        for row in measured["sensitivity"]
    ]
    spillovers = [
        [
            row["metric"],
            row["arm"],
            number(part["estimate"]),
            interval(part["ci_low"], part["ci_high"]),
            p_value(part["p_value"]),
            p_value(row["p_model"]),
        ]
        for row in summary["results"]
        if row["estimator"] == "exposure" and (part := row["interference"])
    ]
    given = {name: f"{v:g}" for name, v in summary["settings"].items() if isinstance(v, float)}
    lemmas = [
        [text.format(**given), number(measured[key])]
        for key, text in _LEMMAS.items()
        if measured[key] is not None
    ]
    tables = [
        Table(
            ["Metric", "Arm", "Spillover", "Interval", "p", "p of the linear model"],
            spillovers,
            2,
            "Test for interference: the spillover (2γ) that the exposures show",
        ),
        Table(
            ["Metric", "Arm", *gammas.values()],
            flips,
            2,
            "What it would take to change the conclusion of the difference in means",
        ),
        Table(["Assumption", "Bias"], lemmas),
    ]
    return Section("Interference", note, [table for table in tables if table.rows])


def _exposure(summary: Summary) -> Section:
    arms = summary["interference"]["arms"]
    note = (
        "With no interference, control would lie at 0% and treated units at 100%. The nearer the "
        "arms are to each other, the less the experiment resembles a launch. A unit is pure if "
        "its exposure is within Δ of its own arm's."
    )
    deltas = [f"Pure, Δ = {each['delta']:g}" for each in arms[summary["control"]]["pure"]]
    cells = [
        [
            name,
            number(arm["dose"]),
            number(arm["exposure"]),
            leak_text(summary, arm["foreign"]),
            *(percent(each["share"]) for each in arm["pure"]),
        ]
        for name, arm in arms.items()
    ]
    table = Table(["Arm", "Mean dose", "Mean exposure", "Set by other arms", *deltas], cells)
    plot = Plot("Exposure by arm", partial(_draw_exposures, arms))
    return Section("Dose and exposure", note, [plot, table], brief=False)


def _draw_exposures(arms: Mapping[str, Summary], axes: Axes) -> None:
    steps = []
    for place, arm in enumerate(arms.values()):
        counts, color = arm["histogram"], f"C{place}"
        edges = np.linspace(0, 1, len(counts) + 1)
        axes.stairs(counts, edges, fill=True, alpha=0.15, color=color)
        steps.append(axes.stairs(counts, edges, linewidth=1.8, color=color))
    # Labels are given here because matplotlib would pass over a name that starts with "_".
    axes.legend(
        steps, [f" {short(name)}" for name in arms], loc="upper left", bbox_to_anchor=(1, 1)
    )
    axes.set(xlabel="Share of a unit's exposure that is treated", ylabel="Units", xlim=(0, 1))
    percent_axis(axes.xaxis)
    axes.grid(axis="y")
