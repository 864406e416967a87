"""Hand a design to the systems that serve its arms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from bipclust_spark.api.calling import Path, Table, public
from bipclust_spark.commands.export import ExportSettings
from bipclust_spark.commands.export import export as _export
from bipclust_spark.results import Design, Export


@public(ExportSettings)
def export(
    assignment: Design | Table | None = None,
    *,
    format: Literal["csv", "flagd", "growthbook"] = "csv",
    control: str | int | None = None,
    unit: str = "unit",
    null: str | Sequence[str] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    out: Path | None = None,
    overwrite: bool = False,
    config: Path | None = None,
    master: str | None = None,
    scratch: Path | None = None,
) -> Export:
    """Write each unit's cluster, the newcomers' rule, and a flag's rules from cluster to arm.

    Args:
        assignment: A design, its folder, or any table with `unit`, `cluster` and `arm`.
        format: The flag service to write rules for, or "csv" for the tables alone.
        control: The arm of a unit that no rule matches. By default it is "control".
        unit: The column of units.
        null: Further spellings of a missing value.
        encoding: The text encoding of a CSV assignment. By default it is detected.
        delimiter: The field separator of a CSV assignment. By default it is detected.
        decimal: The decimal mark in text, "." or ",". By default it is detected.
        out: The folder for the files, which is required. A rerun changes nothing.
        overwrite: Whether to replace another export in `out`.
        config: A YAML file with any of these keywords. A keyword given here wins.
        master: A Spark master or an `sc://` address. By default the active session is used.
        scratch: Where stages are kept during the run: a folder, or `table:catalog.schema`.

    Returns:
        A result whose `summary` names the files, and the flag with its attribute.

    Examples:
        >>> bc.export("out/design", format="flagd", out="out/flags").summary["files"]
        ['units', 'clusters.csv', 'newcomers.json', 'flagd.json']
    """
    return _export.from_keywords(locals())
