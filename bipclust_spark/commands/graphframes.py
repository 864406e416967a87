"""Results as GraphFrames."""

from __future__ import annotations

from typing import Any

from pyspark.sql import Column
from pyspark.sql import functions as F

from bipclust_spark.commands.fold import FoldSettings, fold
from bipclust_spark.commands.inputs import read_log
from bipclust_spark.commands.stored import Design
from bipclust_spark.commands.workspace import session_of, workspace
from bipclust_spark.graph.graphframes import graph_maker
from bipclust_spark.options import options_of
from bipclust_spark.settings import EdgeSettings, Source, resolve


def fold_graph(edges: Source, **keywords: Any) -> Any:
    """The fold as a GraphFrame, with a vertex for each unit in it. Keywords are those of `fold`."""
    settings = resolve(FoldSettings, {"edges": edges, **keywords})
    make_graph = graph_maker(session_of(settings))
    folded = fold.run(settings)
    return make_graph(folded.select(F.col("src").alias("id")).distinct(), folded)


def clustered_graph(edges: Source, design: Design, **keywords: Any) -> Any:
    """A log's edges as a GraphFrame, whose vertices have `kind`, `name`, `cluster` and `arm`.

    The log is read with the design's settings, unless keywords give others. A vertex's `id` is
    its kind and name, as in `unit:7`, because unit 7 is not item 7.
    """
    known = options_of(EdgeSettings)
    recorded = {key: value for key, value in design.summary["settings"].items() if key in known}
    settings = resolve(EdgeSettings, recorded | keywords)
    make_graph = graph_maker(design.assignment.sparkSession)
    with workspace(settings) as work:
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
