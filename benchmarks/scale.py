"""Time, memory and shuffle bytes of each stage of one design, on a local Spark.

    python benchmarks/scale.py EDGES.parquet K [--task-edges N] [--effort E] [--method M]

Memory is the peak resident size: of the Python driver, and of all processes (the driver, the JVM
and the Python workers). SPARK_DRIVER_MEMORY sets the JVM's heap.
"""

import argparse
import logging
import tempfile
import threading
import time
from contextlib import suppress

import psutil

from bipclust_spark import design
from bipclust_spark.session import start_spark

GIB = 2**30


class Meter(logging.Handler):
    """Prints a row whenever a stage ends."""

    def __init__(self, spark):
        super().__init__()
        self.store = spark.sparkContext._jsc.sc().statusStore()
        self.shuffled = self.driver = self.everything = self.most_driver = self.most = 0
        threading.Thread(target=self.watch, daemon=True).start()

    def watch(self):
        me = psutil.Process()
        while True:
            with suppress(psutil.Error):
                sizes = [each.memory_info().rss for each in (me, *me.children(recursive=True))]
                self.driver = max(self.driver, sizes[0])
                self.everything = max(self.everything, sum(sizes))
            time.sleep(0.5)

    def emit(self, record):
        if hasattr(record, "seconds"):
            before = self.shuffled
            self.shuffled = self.store.executorList(True).apply(0).totalShuffleWrite()
            row(record.step, record.seconds, self.driver, self.everything, self.shuffled - before)
            self.most_driver = max(self.most_driver, self.driver)
            self.most = max(self.most, self.everything)
            self.driver = self.everything = 0


def seconds_in_jobs(store):
    """For how long at least one Spark job was running. The rest is the driver's alone."""
    jobs = store.jobsList(None)
    ends = (
        (job.submissionTime(), job.completionTime()) for job in map(jobs.apply, range(jobs.size()))
    )
    total = reached = 0
    for first, last in sorted([end.get().getTime() / 1000 for end in each] for each in ends):
        total, reached = total + max(last - max(first, reached), 0), max(reached, last)
    return total


def row(stage, seconds, *sizes):
    print(f"| {stage} | {seconds:.1f} |", *(f"{size / GIB:.2f} |" for size in sizes), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("edges")
    parser.add_argument("clusters", type=int)
    parser.add_argument("--task-edges", type=int)
    parser.add_argument("--effort")
    parser.add_argument("--method")
    settings = vars(parser.parse_args())

    spark = start_spark()
    meter, log = Meter(spark), logging.getLogger("bipclust")
    log.addHandler(meter)
    log.setLevel(logging.DEBUG)
    print("| Stage | Seconds | Driver, GiB | All, GiB | Shuffled, GiB |")
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        summary = design(**settings, out=f"{folder}/design").summary
        seconds = time.perf_counter() - start
        row("All", seconds, meter.most_driver, meter.most, meter.shuffled)
    print(f"shuffled bytes for each edge: {meter.shuffled / summary['edges']:.0f}")
    print(f"the driver's share of the time: {1 - seconds_in_jobs(meter.store) / seconds:.1%}")
    keys = ("units", "edges", "smallest", "largest", "leak", "leak_random_clusters")
    print(
        {key: summary[key] for key in keys},
        "jobs:",
        meter.store.jobsList(None).apply(0).jobId() + 1,
    )


if __name__ == "__main__":
    main()
