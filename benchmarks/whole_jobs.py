"""Whole processes, as multiples of a bare Spark job on the same log in the same run.

    python benchmarks/whole_jobs.py EDGES.parquet K [--effort E] [--jobs design,analyze,spark]

The bare job starts Spark, adds up the rows of each pair, and writes them. It runs before and after
each of the `--rounds`. `spark` is `design` with `--task-edges` at a tenth of the edges.
"""

import argparse
import json
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

BARE = """
import sys
from pyspark.sql import SparkSession

settings = {"driver.memory": "6g", "driver.host": "127.0.0.1", "ui.enabled": "false"}
builder = SparkSession.builder.master("local[*]")
spark = builder.config(map={f"spark.{key}": value for key, value in settings.items()}).getOrCreate()
log = spark.read.parquet(sys.argv[1]).selectExpr("string(unit)", "string(item)", "weight")
log.groupBy("unit", "item").agg({"weight": "sum"}).write.mode("overwrite").parquet(sys.argv[2])
"""


def seconds_of(*arguments):
    start = time.perf_counter()
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    print(*re.findall(r"^\[\d.*", done.stderr, re.MULTILINE), file=sys.stderr)
    return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("edges")
    parser.add_argument("clusters")
    parser.add_argument("--effort", default="default")
    parser.add_argument("--jobs", default="design,analyze")
    parser.add_argument("--rounds", type=int, default=3)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, units = Path(name), pd.read_parquet(given.edges, columns=["unit"])
        outcomes = units.drop_duplicates()
        outcomes = outcomes.assign(y=np.random.default_rng(0).normal(size=len(outcomes)))
        outcomes.to_parquet(folder / "outcomes.parquet", index=False)
        design = ["design", "--clusters", given.clusters, "--effort", given.effort]
        jobs = {
            "design": design,
            "spark": [*design, "--task-edges", len(units) // 10],
            "analyze": [
                *("analyze", "--assignment", folder / "design", "--metric", "y"),
                *("--outcomes", folder / "outcomes.parquet"),
            ],
        }
        bare = ("-c", BARE, given.edges, folder / "bare")
        bare_times, ratios = [seconds_of(*bare)], {job: [] for job in given.jobs.split(",")}
        for _ in range(given.rounds):
            times = {}
            for job in ratios:
                shutil.rmtree(folder / job, ignore_errors=True)
                places = "--edges", given.edges, "--out", folder / job
                times[job] = seconds_of("-m", "bipclust_spark", *jobs[job], *places)
            bare_times.append(seconds_of(*bare))
            for job, seconds in times.items():
                ratios[job].append(seconds / np.mean(bare_times[-2:]))
        print(f"bare: {np.round(bare_times, 1)} s")
        for job, own in ratios.items():
            print(f"{job}: {np.median(own):.2f} times bare, the median of {np.round(own, 2)}")
            for stored in (folder / job).glob("design.json"):
                summary = json.loads(stored.read_text())
                print(f"  leak {summary['leak']:.4f}, random {summary['leak_random_clusters']:.4f}")


if __name__ == "__main__":
    main()
