"""What a user must be told about a log and about the clusters made from it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

# Shares of the bias of random clusters, which is that of unit-level randomization too.
_NOTHING, _LITTLE = 0.01, 0.10

_BLANKS = {"blank_unit": "unit", "blank_item": "item", "blank_weight": "weight"}


def blank_rows(left_out: Mapping[str, int], table: str = "edges") -> list[str]:
    """One warning for all the rows of `table` that were left out for a blank."""
    counts = [
        f"{left_out[key]:,} with no {name}" for key, name in _BLANKS.items() if left_out.get(key)
    ]
    return [f"Rows of the {table} were left out: {', '.join(counts)}."] if counts else []


def little_gain(summary: Mapping[str, Any]) -> list[str]:
    """Warn if clusters hardly beat random ones, judged on held-out data where there is some."""
    period = summary.get("holdout") or summary
    if period["leak_random_clusters"] <= 0:
        return ["No two units share an item, so clustering can't help: randomize by unit."]
    removed = 1 - period["leak"] / period["leak_random_clusters"]
    if removed >= _LITTLE:
        return []
    where = "on the held-out data" if summary.get("holdout") else "on this graph"
    verdict = (
        f"Clustering can't help {where}: these clusters leak as much as random ones."
        if removed < _NOTHING
        else f"Clustering buys little {where}: it removes {removed:.1%} of the bias."
    )
    return [f"{verdict} Randomizing by unit may do better; `bipclust plan` compares the two."]


def imbalance(summary: Mapping[str, Any], max_ratio: float) -> list[str]:
    """Say so if the clusters' sizes are further apart than was asked."""
    smallest, largest = summary["smallest"], summary["largest"]
    if largest / smallest <= max_ratio:
        return []
    if largest - smallest > 1:
        return [
            f"This method ignores --max-ratio: clusters hold {smallest:,} to {largest:,} units."
        ]
    return [
        f"A size ratio of {max_ratio:g} is out of reach for {summary['units']:,} units in "
        f"{summary['clusters']:,} clusters, so they hold {smallest:,} or {largest:,} units."
    ]


def few_clusters(treated: int, clusters: int) -> list[str]:
    """An arm of one cluster shows no variance."""
    if min(treated, clusters - treated) > 1:
        return []
    return ["An arm has a single cluster, so the analysis will give no standard error."]
