"""The parts of a design's report on the bias that it removes, and on its newcomers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from bipclust_spark.report.document import Figure, Section, Table
from bipclust_spark.report.formats import MISSING, count, percent

Summary = Mapping[str, Any]

_MEASURED_ON = {
    "validation": "forecast for the next period",
    "holdout": "measured on the holdout",
    "log": "measured on the clustered log",
}
_PLACED = {
    "by_table": "In the cluster of their first item",
    "by_item": "By a hash of their first item, which is new",
    "by_unit": "By a hash of their own id",
}


def finding(summary: Summary) -> str | None:
    """The report's first sentences, if the design has the figures and is not by unit."""
    removed, forecast = summary.get("bias_removed"), summary.get("forecast")
    if removed is None or forecast is None or summary["clusters"] == summary["units"]:
        return None
    if summary.get("settings", {}).get("method") == "unit":
        return (
            "Units are randomized one by one, which removes none of the bias. To estimate the "
            "total effect, analyze with --events."
        )
    clusters = f"{count(summary['clusters'])} clusters"
    share = f"{percent(removed)} of the bias of a test that randomizes units one by one"
    if (noise := forecast["noise_ratio"]) is not None:
        share += f", at {times(noise)} its standard error"
    if forecast["measured_on"] == "validation":
        return f"In the next {forecast['horizon']}, these {clusters} should remove {share}."
    if forecast["measured_on"] == "holdout":
        return f"On the holdout, these {clusters} remove {share}."
    return (
        f"These {clusters} remove {share}. That is on the log that was clustered, and it will be "
        "less in a later period: --time makes a forecast."
    )


def figures(summary: Summary) -> list[Figure]:
    if finding(summary) is None:
        return []
    forecast = summary["forecast"]
    where = _MEASURED_ON[forecast["measured_on"]]
    return [
        Figure("Bias removed", percent(summary["bias_removed"]), where),
        Figure("Noise", times(forecast["noise_ratio"], "×"), "against units, before CUPED"),
    ]


def times(ratio: float | None, word: str = " times") -> str:
    return MISSING if ratio is None else f"{ratio:.1f}{word}"


def validation(summary: Summary) -> list[Section]:
    forecast = summary.get("forecast", {})
    if "weightings" not in forecast:
        return []
    note = (
        f"Each weighting clustered the log without its last {forecast['held_out']}, placed the "
        "units who came then, and was measured on those rows. The chosen one then clustered the "
        f"whole log, which ends at {forecast['last']}. The noise is that of the difference in the "
        "rows per unit; CUPED takes back part of it."
    )
    rows = [
        [
            _name(each) + " (chosen)" * each["chosen"],
            percent(each["bias_removed"]),
            percent(each["from_uneven_activity"]),
            times(each["noise_ratio"], "×"),
            times(each["largest_over_mean"], "×"),
        ]
        for each in forecast["weightings"]
    ]
    header = ["Weighting", "Bias removed", "By uneven activity", "Noise", "Largest cluster"]
    return [Section("The next period", note, [Table(header, rows)])]


def _name(weighting: Summary) -> str:
    if weighting["half_life"] is None:
        return "None, as without --time"
    return f"Half-life {weighting['half_life']}" + ", unforeseen items" * weighting["unforeseen"]


def newcomers(summary: Summary) -> list[Section]:
    if (rule := summary.get("placement")) is None:
        return []
    note = "`bipclust place` and `open_placer` give a newcomer a cluster by a hash of its id."
    if rule["items"]:
        hashed = "that item" if rule["new_items"] == "by_item" else "the unit's id"
        note = (
            "`bipclust place` and `open_placer` put a newcomer in the cluster of the first item "
            f"that it meets. Of {count(rule['items'])} items, "
            f"{count(rule['items'] - rule['items_by_unit'])} have a cluster; any others are too "
            f"popular for one. If the first item is new, a hash of {hashed} decides."
        )
    placed = summary.get("placed", {})
    rows = [[name, count(placed[key])] for key, name in _PLACED.items() if placed.get(key)]
    return [Section("Newcomers", note, [Table(["Placed so far", "Units"], rows)] if rows else [])]
