"""The time of `analyze --events` as a ratio to a bare group-by on unit and item of the same log.

python benchmarks/events_speed.py FOLDER [--events 50000000] [--clusters 100 0]

The tables are written to FOLDER if they are not there. There is a unit for every 50 events, and
the items' sizes fall as 1 / rank, so the largest hub has about 5% of the log. 0 clusters means to
randomize by unit. The driver gets 4 GB.
"""

from __future__ import annotations

import argparse
from functools import partial
from pathlib import Path

from analysis_speed import seconds
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from bipclust_spark import analyze
from bipclust_spark.session import start_spark

EVENTS_A_UNIT = 50


def write_events(spark: SparkSession, folder: Path, events: int) -> str:
    path, units = str(folder / f"events-{events}"), events // EVENTS_A_UNIT
    spark.range(events).select(
        (F.rand(0) ** 2 * units).cast("long").alias("unit"),
        (F.lit(float(units)) ** F.rand(100)).cast("long").alias("item"),
        F.when(F.rand(200) < 0.1, F.round(F.exp(F.randn(300) + 3), 2))
        .otherwise(0.0)
        .alias("spend"),
    ).write.parquet(path, mode="ignore")
    return path


def write_assignment(spark: SparkSession, folder: Path, units: int, clusters: int) -> str:
    path = str(folder / f"assignment-{units}-{clusters}")
    cluster = F.pmod(F.hash("id"), F.lit(clusters)) if clusters else F.col("id")
    spark.range(units).select(
        F.col("id").cast("string").alias("unit"),
        cluster.alias("cluster"),
        F.when(F.hash(cluster) % 2 == 0, "control").otherwise("treatment").alias("arm"),
    ).write.parquet(path, mode="ignore")
    return path


def bare(spark: SparkSession, events: str, folder: Path) -> None:
    ids = [F.col(name).cast("string").alias(name) for name in ("unit", "item")]
    pairs = spark.read.parquet(events).groupBy(*ids).agg(F.sum("spend").alias("spend"))
    pairs.write.parquet(str(folder / "pairs"), mode="overwrite")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--events", type=int, default=50_000_000)
    parser.add_argument("--clusters", type=int, nargs="+", default=[100, 0])
    flags = parser.parse_args()

    spark = start_spark(conf={"spark.driver.memory": "4g"})
    events = write_events(spark, flags.folder, flags.events)
    theirs = seconds(partial(bare, spark, events, flags.folder))
    print(f"{flags.events:,} events: bare {theirs:.1f} s", flush=True)
    for clusters in flags.clusters:
        assignment = write_assignment(spark, flags.folder, flags.events // EVENTS_A_UNIT, clusters)
        ours = seconds(partial(analyze, assignment, events=events, metric="spend"))
        design = f"{clusters} clusters" if clusters else "by unit"
        print(f"{design}: analyze {ours:.1f} s, ratio {ours / theirs:.2f}", flush=True)


if __name__ == "__main__":
    main()
