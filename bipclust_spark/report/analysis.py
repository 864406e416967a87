"""The report of an analysis: the effects, and how far to trust them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import groupby
from typing import TYPE_CHECKING, Any

from bipclust_spark.report.analysis_bias import bias_sections
from bipclust_spark.report.document import Figure, Plot, Report, Section, Table
from bipclust_spark.report.formats import count, interval, number, p_value, percent
from bipclust_spark.report.plots import ACCENT, CONTRAST, INK, MUTED, short
from bipclust_spark.report.record import settings_section

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Summary = Mapping[str, Any]

ESTIMATORS = {
    "dim": "Difference in means",
    "cuped": "CUPED",
    "exposure": "Exposure-corrected",
    "ips": "IPS",
}
_COLORS = {"dim": ACCENT, "cuped": ACCENT, "exposure": CONTRAST, "ips": MUTED}
_MEANINGS = {
    "dim": "The difference in means compares the arms as they ran; interference can bias it.",
    "cuped": "CUPED is the same comparison with the noise that covariates predict taken out.",
    "exposure": "The exposure-corrected estimate is the effect of treating everybody, but only if "
    "outcomes are linear in the exposure that this log gives.",
    "ips": "IPS is that effect if units within Δ of pure exposure feel no interference.",
}


def describe(summary: Summary) -> Report:
    """The report for the content of `analysis.json`."""
    by_metric = groupby(summary["results"], key=lambda row: row["metric"])
    effects = [_effects(summary, metric, list(rows)) for metric, rows in by_metric]
    return Report(
        title="Experiment analysis",
        finding=_finding(summary),
        warnings=summary["warnings"],
        figures=_figures(summary),
        sections=[
            *effects,
            *bias_sections(summary),
            _checks(summary),
            *settings_section(summary),
        ],
    )


def _level(summary: Summary) -> str:
    return f"{100 * (1 - summary['settings']['alpha']):g}%"


def _headline(summary: Summary) -> dict[str, Summary]:
    """By estimator, the rows of the first metric and arm. None is picked for its result."""
    first = summary["results"][0]
    return {
        row["estimator"]: row
        for row in summary["results"]
        if (row["metric"], row["arm"]) == (first["metric"], first["arm"])
    }


def _finding(summary: Summary) -> str:
    rows = _headline(summary)
    adjusted = "cuped" in rows and rows["cuped"]["std_error"] is not None
    row = rows["cuped" if adjusted else "dim"]
    if row["estimate"] is None:
        return f"The effect on {row['metric']} can't be estimated. {row['note']}"
    gap = f"{number(abs(row['estimate']))} {'higher' if row['estimate'] > 0 else 'lower'}"
    finding = (
        f"In the arm {row['arm']}, {row['metric']} was "
        f"{gap + ' than' if row['estimate'] else 'the same as'} in {summary['control']}"
        f"{' after CUPED' if adjusted else ''}{_verdict(summary, row)}."
    )
    total = rows.get("exposure")
    if total and total["note"] is None:
        finding += (
            " If outcomes are linear in the exposure, treating everybody would change it by "
            f"{number(total['estimate'])} ({interval(total['ci_low'], total['ci_high'])})."
        )
    if others := sum(row["estimator"] == "dim" for row in summary["results"]) - 1:
        finding += f" This is the first of {count(others + 1)} comparisons."
    return finding


def _verdict(summary: Summary, row: Summary) -> str:
    if row["p_value"] is None:
        return ", with no interval to say how sure that is"
    alpha = summary["settings"]["alpha"]
    verdict = (
        "more than chance explains" if row["p_value"] < alpha else "which chance could explain"
    )
    if row["p_value"] < alpha <= row["p_holm"]:
        verdict = "which chance could explain among this many comparisons"
    elif row["p_value"] < alpha < row["p_randomization"]:
        verdict = "which the randomization test does not confirm"
    return f" ({_level(summary)} interval {interval(row['ci_low'], row['ci_high'])}), {verdict}"


def _figures(summary: Summary) -> list[Figure]:
    figures = [
        Figure(ESTIMATORS[name], number(row["estimate"]), _span(row))
        for name, row in _headline(summary).items()
        if name != "ips"
    ]
    size = Figure("Units", count(summary["units"]), f"in {count(summary['clusters'])} clusters")
    return [*figures, size]


def _span(row: Summary) -> str:
    return "no interval" if row["ci_low"] is None else interval(row["ci_low"], row["ci_high"])


def _effects(summary: Summary, metric: str, rows: Sequence[Summary]) -> Section:
    several = len(summary["arms"]) > 2

    def label(row: Summary) -> str:
        return (f"{short(row['arm'])}: " if several else "") + ESTIMATORS[row["estimator"]]

    tests = {"p_value": "p", "p_randomization": "Rand. p"}
    if any(row["p_holm"] != row["p_value"] for row in summary["results"]):
        tests["p_holm"] = "Holm p"
    cells = [
        [
            label(row),
            number(row["estimate"]),
            interval(row["ci_low"], row["ci_high"]),
            percent(row["lift"]),
            *(p_value(row[key]) for key in tests),
        ]
        for row in rows
    ]
    columns = ["Estimator", "Effect", f"{_level(summary)} interval", "Lift", *tests.values()]
    blocks: list[Table | Plot] = [Table(columns, cells)]
    if drawn := {label(row): row for row in rows if row["estimate"] is not None}:
        caption = f"Effects with their {_level(summary)} intervals"
        blocks.insert(0, Plot(caption, partial(draw_effects, drawn), 0.7 + 0.35 * len(drawn)))

    noted: dict[str, list[str]] = {}
    for row in rows:
        noted.setdefault(row["note"], []).append(label(row))
    notes = [
        f"{note.removesuffix('.')} ({'; '.join(names)})." for note, names in noted.items() if note
    ]
    if metric == summary["results"][0]["metric"]:
        notes[:0] = [_MEANINGS[name] for name in _headline(summary)]
    if rows[0]["control_mean"] is not None:
        notes.insert(0, f"In {summary['control']} it was {number(rows[0]['control_mean'])}.")
    return Section(f"Effect on {metric}", " ".join(notes), blocks)


def _checks(summary: Summary) -> Section:
    checks = summary["checks"]
    note = (
        "Arms should lose units alike, and look alike before the treatment: a p-value under 0.01 "
        "is a warning. No cluster should decide the result alone."
    )
    lost = [
        [r["metric"], r["arm"], count(r["assigned"]), count(r["lost"]), p_value(r["p_value"])]
        for r in checks["sample_ratio"]
    ]
    balance = [
        [
            r["covariate"],
            r["arm"],
            number(r["difference"]),
            number(r["standardized"]),
            p_value(r["p_value"]),
        ]
        for r in checks["balance"]
    ]
    largest = [
        [r["metric"], r["arm"], r["cluster"], percent(r["share"])] for r in checks["dominance"]
    ]
    tables = [
        Table(["Metric", "Arm", "Assigned", "No value", "p"], lost, 2, "Units by arm"),
        Table(["Covariate", "Arm", "Difference", "In std. dev.", "p"], balance, 2, "Balance"),
        Table(["Metric", "Arm", "Cluster", "Share"], largest, 2, "Largest share of the variance"),
    ]
    return Section("Checks", note, [table for table in tables if table.rows], brief=False)


def draw_effects(rows: Mapping[str, Summary], axes: Axes) -> None:
    for place, row in enumerate(rows.values()):
        color = _COLORS[row["estimator"]]
        if row["ci_low"] is not None:
            axes.plot([row["ci_low"], row["ci_high"]], [place, place], color=color, linewidth=2)
        axes.plot(row["estimate"], place, "o", color=color)
    axes.axvline(0, color=INK, linewidth=1)
    axes.set_yticks(range(len(rows)), list(rows))
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0, labelcolor=INK)
    axes.grid(axis="x")
