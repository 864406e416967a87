"""Read the inputs that several commands take, as their settings describe them."""

from __future__ import annotations

from collections.abc import Sequence

from pyspark.sql import DataFrame

from bipclust_spark.commands.workspace import Workspace
from bipclust_spark.errors import InputError
from bipclust_spark.graph.edges import Edges, read_edges
from bipclust_spark.io.tables import Field, read_table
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


def read_by_unit(
    work: Workspace, settings: EdgeSettings, source: Source, others: Sequence[Field] = ()
) -> DataFrame:
    """A table whose units are in a column named as in the log, or else in `unit`."""

    def read(name: str) -> DataFrame:
        fields = [Field(name, "unit", "id"), *others]
        return read_table(work.spark, source, fields, settings.dialect)

    try:
        return read(settings.unit)
    except InputError as error:
        try:
            return read("unit")
        except InputError:
            raise error from None
