"""`bipclust fold`: the unit-by-unit graph of influence, C[src, dst]."""

from __future__ import annotations

from dataclasses import dataclass

from pyspark.sql import DataFrame

from bipclust_spark.commands.base import command
from bipclust_spark.commands.inputs import read_log
from bipclust_spark.commands.workspace import workspace
from bipclust_spark.graph import fold as folding
from bipclust_spark.graph.normalize import normalize
from bipclust_spark.progress import log, step
from bipclust_spark.settings import EdgeSettings, OutputSettings, Source, option

# The underscore hides it from Parquet readers, since the folder itself is the table.
_MARKER = "_fold.json"
_SCHEMA = "src string, dst string, weight double"


@dataclass(frozen=True)
class FoldSettings(EdgeSettings, OutputSettings):
    edges: Source = option("the interaction log", metavar="PATH", kw_only=False)
    hub_cap: int | None = option(
        "leave out the items that have more units than this", default=None, metavar="N", minimum=1
    )
    top: int | None = option(
        "keep only each unit's heaviest neighbours, and the diagonal",
        default=None,
        metavar="N",
        minimum=1,
    )
    max_pairs: int = option(
        "refuse a self-join of more pairs than this",
        default=1_000_000_000,
        metavar="N",
        minimum=1,
        recorded=False,
    )


@command(FoldSettings, shown=lambda folded: f"The fold has {folded.count():,} entries.")
def fold(settings: FoldSettings) -> DataFrame:
    """Return `src`, `dst` and `weight`: the share of the exposure of `src` that `dst` sets."""
    with workspace(settings, _MARKER, ("",)) as work:
        edges = read_log(work, settings, settings.edges)
        for warning in work.notes.warnings:  # A DataFrame has no report to show them.
            log.warning("%s", warning)
        if work.output and work.finished():
            return work.output.table(work.spark, "", _SCHEMA)

        with step("Counting the pairs"):
            shares = normalize(edges, settings.model, work.scratch)
            pairs = folding.checked_pairs(shares, settings.hub_cap, settings.max_pairs)
        with step(f"Folding {pairs:,} pairs"):
            folded = work.keep(folding.fold(shares, settings.hub_cap, settings.top), "")
        if work.output is None:
            return folded
        work.publish({"pairs": pairs, "left_out": edges.left_out})
        return work.output.table(work.spark, "", _SCHEMA)
