"""Results as GraphFrames."""

from __future__ import annotations

from typing import Any

from pyspark.sql import Column
from pyspark.sql import functions as F

from bipclust_spark.commands.fold import FoldSettings, fold
from bipclust_spark.commands.inputs import inherit, read_log
from bipclust_spark.commands.workspace import session_of, workspace
from bipclust_spark.graph.graphframes import graph_maker
from bipclust_spark.options import options_of
from bipclust_spark.results import Design
from bipclust_spark.settings import EdgeSettings, ReaderSettings, Source


def fold_graph(settings: FoldSettings) -> Any:
    """The fold as a GraphFrame, with a vertex for each unit in it."""
    make_graph = graph_maker(session_of(settings))
    folded = fold.run(settings)
    return make_graph(folded.select(F.col("src").alias("id")).distinct(), folded)


def clustered_graph(settings: EdgeSettings, edges: Source, design: Design) -> Any:
    """A log's edges as a GraphFrame, whose vertices have `kind`, `name`, `cluster` and `arm`."""
    recorded = design.summary["settings"]
    settings = settings.inheriting(
        {name: recorded[name] for name in options_of(ReaderSettings) if recorded.get(name)}
    )
    make_graph = graph_maker(design.assignment.sparkSession)
    with workspace(settings) as work:
        settings = inherit(work, settings, design.summary, edges)
        log = work.keep(read_log(work, settings, edges).frame, "edges")
    units = log.select("unit").distinct().join(design.assignment, "unit", "full")
    items = log.select("item").distinct()
    vertices = units.select(*_vertex("unit"), "cluster", "arm").unionByName(
        items.select(*_vertex("item")), allowMissingColumns=True
    )
    links = log.select(_id("unit").alias("src"), _id("item").alias("dst"), "weight")
    return make_graph(vertices, links)


def _id(kind: str) -> Column:
    return F.concat(F.lit(f"{kind}:"), kind)


def _vertex(kind: str) -> list[Column]:
    return [_id(kind).alias("id"), F.lit(kind).alias("kind"), F.col(kind).alias("name")]
