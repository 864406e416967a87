"""Sources that are Python objects: Spark and pandas DataFrames, and GraphFrames."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from bipclust_spark.errors import InputError
from bipclust_spark.io.fields import Field, match
from bipclust_spark.io.text.decoding import printable
from bipclust_spark.io.text.names import find_column

_ENDS = {"unit": "src", "item": "dst"}


def as_spark_frame(
    spark: SparkSession, source: Any, fields: Sequence[Field]
) -> tuple[DataFrame, Sequence[Field]]:
    """The rows of `source`, and `fields` under the names that they have there."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    if "graphframes" in libraries:
        return source.edges, _graph_fields(source.edges, fields)
    if "pyspark" in libraries and hasattr(type(source), "schema"):
        return source, fields
    if "pandas" in libraries and hasattr(type(source), "columns"):
        return _from_pandas(spark, source, fields), fields
    raise InputError(f"an input must be a path or a DataFrame, not a {type(source).__name__}")


def _from_pandas(spark: SparkSession, source: Any, fields: Sequence[Field]) -> DataFrame:
    """pandas writes a blank as NaN, and allows mixed types in a column: text carries both."""
    positions = match(fields, [str(name) for name in source.columns])
    table = source.iloc[:, sorted(set(positions.values()))]
    texts = table.astype(object).astype(str).astype(object).where(table.notna(), None)
    schema = T.StructType([T.StructField(str(name), T.StringType()) for name in table.columns])
    return spark.createDataFrame(texts, schema)


def _graph_fields(edges: DataFrame, fields: Sequence[Field]) -> list[Field]:
    """Edges lead from a unit to an item, unless they have columns of those names."""
    found = [
        replace(field, name=_ENDS[field.name])
        if field.name in _ENDS and find_column(field.name, edges.columns) is None
        else field
        for field in fields
    ]
    if {field.name for field in found} >= set(_ENDS.values()):
        on_both_sides = edges.select("src").intersect(edges.select("dst"))
        if (vertex := on_both_sides.agg(F.min("src")).collect()[0][0]) is not None:
            raise InputError(
                f"the vertex {printable(str(vertex))} of the GraphFrame has edges in and out; "
                "keep only those from a unit to an item, as with filterEdges"
            )
    return found
