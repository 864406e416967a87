"""The optional GraphFrames library: making its graphs, and using its connected components."""

from __future__ import annotations

from collections.abc import Callable
from importlib import metadata
from typing import Any

from py4j.protocol import Py4JError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from bipclust_spark.errors import InputError
from bipclust_spark.store.scratch import Scratch

_KNOWN_RELEASE = "0.11.0"

# Maps rows of `node` and `parent` to rows of `node` and `root`, the smallest node of its component.
Engine = Callable[[DataFrame, Scratch], DataFrame]


def graph_maker(spark: SparkSession) -> Callable[[DataFrame, DataFrame], Any]:
    """The class `GraphFrame`, after a test query has shown that Spark has its jar."""
    try:
        from graphframes import GraphFrame

        empty = spark.range(0)
        trial = GraphFrame(empty, empty.selectExpr("id AS src", "id AS dst"))
        _ = trial.triplets.schema  # Under Spark Connect, only a query reaches the jar.
    except (ImportError, Py4JError, PySparkException):
        raise InputError(_how_to_install(spark)) from None
    return GraphFrame


def components_engine(spark: SparkSession) -> Engine:
    """Connected components by GraphFrames."""
    make_graph = graph_maker(spark)

    def components(parents: DataFrame, scratch: Scratch) -> DataFrame:
        graph = make_graph(
            parents.select(F.col("node").alias("id")),
            parents.select(F.col("node").alias("src"), F.col("parent").alias("dst")),
        )
        # The default algorithm needs a checkpoint folder, which would change the user's session.
        found = graph.connectedComponents(algorithm="graphx")
        labels = scratch.checkpoint(
            found.select(F.col("id").alias("node"), "component"), "components"
        )
        found.unpersist()
        # Which label a component gets differs between releases.
        roots = labels.groupBy("component").agg(F.min("node").alias("root"))
        return labels.join(roots, "component", "inner").select("node", "root")

    return components


def _how_to_install(spark: SparkSession) -> str:
    try:
        release = metadata.version("graphframes-py")
    except metadata.PackageNotFoundError:
        release = _KNOWN_RELEASE
    build = "spark3_2.12" if spark.version.startswith("3") else "spark4_2.13"
    return (
        "GraphFrames needs its Python package and its jar, and one of them is missing.\n"
        f"Run `pip install graphframes-py=={release}`, and start Spark with\n"
        f"  --packages io.graphframes:graphframes-{build}:{release}"
    )
