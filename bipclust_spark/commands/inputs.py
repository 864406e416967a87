"""Read an interaction log, as a command's settings describe it."""

from __future__ import annotations

from bipclust_spark.commands.workspace import Workspace
from bipclust_spark.errors import InputError
from bipclust_spark.graph.edges import Edges, read_edges
from bipclust_spark.progress import step
from bipclust_spark.settings import EdgeSettings, Source


def read_log(work: Workspace, settings: EdgeSettings, source: Source, name: str = "edges") -> Edges:
    """The graph of an interaction log. `name` is the flag that gave it."""
    with step(f"Reading the {name}"):
        try:
            return read_edges(
                work.spark,
                source,
                work.scratch,
                unit=settings.unit,
                item=settings.item,
                weight=settings.weight,
                dialect=settings.dialect,
            )
        except InputError as error:
            raise InputError(f"--{name}: {error}") from None
