"""The default budget fits the driver's limits, whatever the length of the ids."""

import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

from bipclust_spark.clustering import budget
from bipclust_spark.clustering.budget import task_edges_of
from bipclust_spark.graph.edges import describe


@pytest.fixture(autouse=True)
def large_machine(monkeypatch):
    monkeypatch.setattr(budget, "machine_memory", lambda: 2**36)


def driver(memory, result=None):
    return SimpleNamespace(
        conf={"spark.driver.memory": memory, "spark.driver.maxResultSize": result}
    )


@pytest.mark.parametrize(
    ("memory", "result", "edges"),
    [
        ("4g", None, 2**23),  # 14 million edges with UUIDs would make a result of 1.2 GB.
        ("4g", "0", 2**24),
        ("4096", "4GB", 2**24),
        ("4g", "32m", 2**18),
        ("4g", "33554432", 2**18),
        (None, None, 2**22),
    ],
)
def test_the_default_respects_the_heap_and_the_largest_result(memory, result, edges):
    assert task_edges_of(driver(memory, result)) == edges


def test_what_was_asked_for_is_kept():
    assert task_edges_of(driver("1g", "1m"), 10**7) == 10**7


@pytest.mark.parametrize("unit", ["u", "é" * 500])
def test_the_length_of_the_ids_counts(spark, unit):
    rows = spark.range(100).selectExpr(f"'{unit}' AS unit", "string(id) AS item", "1d AS weight")
    edges = describe(rows, {})
    row_bytes = len(unit.encode()) + 2 + 16  # Arrow adds two offsets and the weight.
    allowed = task_edges_of(driver("4g", "1m"), None, edges)
    assert 2**20 / 5 < allowed * row_bytes < 2**20


COLLECT_UUIDS = """
import pytest
from bipclust_spark import InputError
from bipclust_spark.clustering.budget import task_edges_of
from bipclust_spark.graph.edges import describe
from bipclust_spark.graph.matrix import collect_rows
from bipclust_spark.session import start_spark

spark = start_spark(conf={"spark.driver.maxResultSize": "2m", "spark.driver.memory": "1g"})

def graph(count):
    ids = (f"md5(concat('{name}', id)) || '-abc' AS {name}" for name in ("unit", "item"))
    return describe(spark.range(count).selectExpr(*ids, "1d AS weight"), {})

too_large = graph(100_000)
allowed = task_edges_of(spark, None, too_large)
for arrow in ("true", "false"):
    spark.conf.set("spark.sql.execution.arrow.pyspark.enabled", arrow)
    assert len(collect_rows(graph(allowed).pairs)) == allowed > 10_000
    with pytest.raises(InputError, match="lower --task-edges"):
        collect_rows(too_large.pairs)
"""


@pytest.mark.slow
def test_a_driver_with_a_small_limit_collects_its_default_budget():
    """The limit is fixed when a JVM starts, so this takes a process of its own."""
    environment = os.environ | {"JAVA_TOOL_OPTIONS": "-XX:TieredStopAtLevel=1"}
    subprocess.run([sys.executable, "-c", COLLECT_UUIDS], env=environment, check=True)
