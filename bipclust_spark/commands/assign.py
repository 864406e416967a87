"""`bipclust assign`: new arms for stored clusters, so that one clustering serves many times."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
from pyspark.sql import functions as F

from bipclust_spark.analysis.checks import provenance
from bipclust_spark.commands import caveats
from bipclust_spark.commands.base import command
from bipclust_spark.commands.stored import Design, load, store
from bipclust_spark.commands.workspace import workspace
from bipclust_spark.errors import InputError
from bipclust_spark.progress import step
from bipclust_spark.randomization.arms import CONTROL, MAX_ARMS, TREATMENT, apportion, draw_arms
from bipclust_spark.randomization.assignment import Assignment, read_assignment
from bipclust_spark.settings import MAX_SEED, OutputSettings, ReaderSettings, Source, option
from bipclust_spark.store.designs import ASSIGNMENT, DESIGN

_OF_THE_OLD_DRAW = ("format_version", "version", "arms", "treated")


@dataclass(frozen=True)
class AssignSettings(ReaderSettings, OutputSettings):
    assignment: Source = option(
        "a design's folder, or any table of units and clusters", metavar="PATH", kw_only=False
    )
    seed: int = option(
        "seed of the new arms", metavar="N", minimum=0, maximum=MAX_SEED, kw_only=False
    )
    arms: Mapping[str, float] | None = option(
        "the arms and their shares (default: control=1,treatment=1)",
        default=None,
        metavar="NAME=SHARE,...",
    )
    unit: str = option("the column of units", default="unit", metavar="COLUMN")

    def check(self) -> None:
        if not 2 <= len(self.shares) <= MAX_ARMS or min(self.shares.values()) <= 0:
            raise InputError(f"--arms must give 2 to {MAX_ARMS} arms, each a share above 0.")

    @property
    def shares(self) -> Mapping[str, float]:
        return {CONTROL: 1, TREATMENT: 1} if self.arms is None else self.arms


@command(AssignSettings)
def assign(settings: AssignSettings) -> Design:
    """Draw arms again for the clusters of a design, or of any table of units and clusters."""
    with workspace(settings, DESIGN, (ASSIGNMENT,)) as work:
        with step("Reading the clusters"):
            old = read_assignment(
                work.spark,
                settings.assignment,
                unit=settings.unit,
                dialect=settings.dialect,
                arms=False,
            )
        identity = settings.identity(assignment=old.fingerprint, arms=dict(settings.shares))
        if work.output and (stored := work.output.finished(identity)):
            return load(work.spark, work.output.folder, stored)

        count = len(old.clusters)
        counts = apportion(count, settings.shares)
        arms = draw_arms(count, counts, settings.seed)
        drawn = work.spark.createDataFrame(
            pd.DataFrame({"label": old.clusters, "cluster": range(count), "arm": arms}),
            "label string, cluster int, arm string",
        )
        units = old.frame.select("unit", F.col("cluster").alias("label"))
        summary = _summary(old, settings)
        warnings = [*summary["warnings"], *caveats.few_clusters(min(counts.values()), count)]
        if (arms == old.arms).all():
            warnings.append("These are the very arms of the old design. Try another --seed.")
        summary["warnings"] = warnings
        return store(work, units.join(F.broadcast(drawn), "label", "inner"), summary, identity)


def _summary(old: Assignment, settings: AssignSettings) -> dict[str, Any]:
    """What the old design measured, if it still describes these clusters; else only their sizes."""
    sizes = old.sizes.tolist()
    summary = {"units": sum(sizes), "clusters": len(sizes), "sizes": sizes, "leak": None}
    summary |= {"smallest": min(sizes), "largest": max(sizes), "settings": settings.record()}
    if old.design is None:
        renumbered = old.clusters != [str(number) for number in range(len(sizes))]
        return summary | {"warnings": ["The clusters are now numbered from 0."] * renumbered}
    if provenance(old, None).warnings:
        altered = "The table has been changed since it was designed, so its leak is not known."
        return summary | {"warnings": [altered]}

    earlier = old.design.get("settings", {})
    kept = {key: value for key, value in earlier.items() if key not in _OF_THE_OLD_DRAW}
    new = {key: settings.record()[key] for key in ("assignment", "seed", "arms")}
    measures = {key: value for key, value in old.design.items() if key not in _OF_THE_OLD_DRAW}
    return measures | {
        "settings": {"cluster_seed": earlier.get("seed")} | kept | new,
        "warnings": [] if measures.get("leak") is None else caveats.little_gain(measures),
    }
