"""The report of the demo: its three steps in a few lines, and the truth beside the estimates."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from bipclust_spark.report.analysis import title
from bipclust_spark.report.document import Plot, Report, Section, Table
from bipclust_spark.report.formats import count, interval, number, percent
from bipclust_spark.report.plan import design_name
from bipclust_spark.report.plots import SERIES, draw_effects

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Summary = Mapping[str, Any]


def describe(
    truth: Summary, plan: Summary, design: Summary, analysis: Summary, folder: str | None
) -> Report:
    """The report for `demo.json` and the summaries of its steps, which `folder` holds."""
    rows = {row["estimator"]: row for row in analysis["results"]}
    finding = (
        f"A coupon for every buyer would raise spend by {number(truth['true_effect'])}. "
        f"Randomizing buyers one by one would report {number(truth['unit_level_estimate'])}. "
        f"Clusters report {number(rows['cuped']['estimate'])}, and "
        f"{number(rows['exposure']['estimate'])} once corrected for the interference left."
    )
    files = (
        f"The data is in {folder}, with a report.html in each of plan/, design/ and analysis/."
        if folder
        else "`bipclust demo --out DIR` also keeps the data, and an HTML report of each step."
    )
    sections = [_plan(truth, plan, design), _design(design), _analysis(truth, rows)]
    return Report(
        "A coupon in a made-up marketplace", finding, sections=[*sections, Section("Next", files)]
    )


def _plan(truth: Summary, plan: Summary, design: Summary) -> Section:
    note = (
        f"{count(design['units'])} buyers share {count(design['items'])} items. A coupon adds "
        f"{truth['direct_effect']:g} to its holder's spend, but coupons for all would empty the "
        f"shelves and cost each {-truth['spillover']:g}. From past orders and spend:"
    )
    rows = [
        [
            design_name(row),
            percent(row["leak"]),
            number(row["std_error_cuped"]),
            number(row["rmse"]),
        ]
        for row in plan["candidates"]
    ]
    table = Table(["Design", "Held-out leak", "Standard error", "Predicted RMSE"], rows)
    return Section("1. Plan", note, [table])


def _design(design: Summary) -> Section:
    note = (
        f"{count(design['clusters'])} clusters of {count(design['smallest'])} to "
        f"{count(design['largest'])} buyers, half of them with the coupon. "
        "The leak, the share of a buyer's exposure that other clusters set, is "
        f"{percent(design['leak'])} on the orders that were clustered and "
        f"{percent(design['holdout']['leak'])} on later ones."
    )
    return Section("2. Design", note)


def _analysis(truth: Summary, rows: Mapping[str, Summary]) -> Section:
    note = (
        "The leak biases the difference in means, with CUPED or without. The correction assumes "
        "that spend is linear in the exposure, as it is in this simulation."
    )
    named = {title(row): row for row in rows.values()}
    cells = [
        [name, number(row["estimate"]), interval(row["ci_low"], row["ci_high"])]
        for name, row in named.items()
    ]
    true_row = ["True effect", number(truth["true_effect"]), ""]
    table = Table(["", "Effect on spend", "95% interval"], [*cells, true_row])
    plot = Plot("Estimates (dashed: the true effect)", partial(_draw, truth, named), 1.8)
    return Section("3. Analysis", note, [plot, table])


def _draw(truth: Summary, rows: Mapping[str, Summary], axes: Axes) -> None:
    draw_effects(rows, axes)
    axes.axvline(truth["true_effect"], color=SERIES[2], linestyle="--")
