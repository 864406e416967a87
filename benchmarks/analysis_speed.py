"""The time of `analyze` as a ratio to a bare join and group-by of the same two tables.

python benchmarks/analysis_speed.py FOLDER [--rows 10000000] [--units 10000000]

The tables are written to FOLDER if they are not there. The driver gets 2 GB.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from pathlib import Path

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from bipclust_spark import analyze
from bipclust_spark.session import start_spark

CLUSTERS = 100


def write_tables(spark: SparkSession, folder: Path, rows: int, units: int) -> tuple[str, str]:
    """An assignment as `design` writes it, and outcomes in another order."""
    paths = str(folder / f"assignment-{units}"), str(folder / f"outcomes-{rows}-{units}")
    cluster = F.pmod(F.hash("id"), F.lit(CLUSTERS))
    spark.range(units).select(
        F.col("id").cast("string").alias("unit"),
        cluster.alias("cluster"),
        F.when(cluster % 2 == 0, "control").otherwise("treatment").alias("arm"),
    ).write.parquet(paths[0], mode="ignore")
    spark.range(rows).select(
        (F.col("id") * 7_919 % units).cast("string").alias("unit"),
        F.round(F.exp(F.randn(0) + 3), 2).alias("spend"),
    ).write.parquet(paths[1], mode="ignore")
    return paths


def bare(spark: SparkSession, assignment: str, outcomes: str) -> None:
    joined = spark.read.parquet(assignment).join(spark.read.parquet(outcomes), "unit")
    joined.groupBy("cluster", "arm").agg(F.count("*"), F.sum("spend")).collect()


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--units", type=int, nargs="+", default=[10_000_000])
    parser.add_argument("--repeats", type=int, default=2)
    flags = parser.parse_args()

    spark = start_spark(conf={"spark.driver.memory": "2g"})
    for units in flags.units:
        tables = write_tables(spark, flags.folder, flags.rows, units)
        for run in range(1, flags.repeats + 1):
            theirs = seconds(lambda tables=tables: bare(spark, *tables))
            ours = seconds(lambda tables=tables: analyze(*tables, metric="spend"))
            print(
                f"{units:,} units, run {run}: bare {theirs:.1f} s, analyze {ours:.1f} s, "
                f"ratio {ours / theirs:.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
