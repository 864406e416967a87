"""What the pages read alike from the settings that a result records."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from bipclust_spark.report.document import Section, Table
from bipclust_spark.report.formats import number, percent


def level_text(summary: Mapping[str, Any]) -> str:
    """The level of the intervals, such as "95%"."""
    return f"{100 * (1 - summary['settings']['alpha']):g}%"


def leak_is_share(summary: Mapping[str, Any]) -> bool:
    """An unnormalized leak is in the units of the weights, and no percentage."""
    settings = summary.get("settings", {})
    return bool(settings.get("normalize_dose", True) and settings.get("normalize_exposure", True))


def leak_text(summary: Mapping[str, Any], leak: float | None) -> str:
    return percent(leak) if leak_is_share(summary) else number(leak)


def settings_section(summary: Mapping[str, Any]) -> list[Section]:
    """What the readers decided, and the settings that have a value."""
    decisions = [
        [(each["input"] or "").replace("_", " "), each["text"]]
        for each in summary.get("reading", ())
    ]
    settings = [
        [name, ", ".join(map(str, value)) if isinstance(value, list) else str(value)]
        for name, value in summary.get("settings", {}).items()
        if value not in (None, [])
    ]
    sections = []
    if decisions:
        table = Table(["Input", "Decision"], decisions, labels=2)
        sections.append(Section("How the inputs were read", "", [table]))
    if settings:
        table = Table(["Setting", "Value"], settings, labels=2)
        sections.append(Section("Settings", "", [table], brief=False))
    return sections
