"""The speed of one search on one core and on all, and the share of it that is serial.

    python benchmarks/cores.py EDGES.parquet K [--effort E]

The run on one core times every task that it would have handed to a thread. The estimates deal those
tasks out to more cores, and add the time between them. They ignore the bandwidth of memory.
"""

import argparse
import heapq
import os

import graphs
from partitioners import timed

from bipclust_spark import partition
from bipclust_spark.clustering.kernels import search
from bipclust_spark.clustering.kernels.threads import ThreadPool, all_cores

ESTIMATED = (2, 16, 64)


def makespan(tasks, cores):
    """When the last of these durations ends, if each goes to the first core that is free."""
    ends = [0.0] * cores
    for seconds in tasks:
        heapq.heapreplace(ends, ends[0] + seconds)
    return max(ends)


def traced(call):
    """Split `call` as for the most cores, but run it in one thread, and list its tasks."""
    batches, real = [], ThreadPool.map

    def one_by_one(pool, work, tasks):
        count = len(batches)
        runs = [timed(lambda task=task: work(task)) for task in tasks]
        if len(batches) == count:  # A batch that holds other batches counts through those alone.
            batches.append([seconds for _, seconds in runs])
        return [result for result, _ in runs]

    ThreadPool.map, search.all_cores = one_by_one, lambda: max(ESTIMATED)
    try:
        return *timed(call), batches
    finally:
        ThreadPool.map, search.all_cores = real, all_cores


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("edges")
    parser.add_argument("clusters", type=int)
    parser.add_argument("--effort", default="fast")
    given = parser.parse_args()
    weights, cores = graphs.read(given.edges), os.sched_getaffinity(0)

    def run():
        return partition(weights, given.clusters, given.effort).tolist()

    labels, whole, batches = (run(), *traced(run)[1:])
    on_all, together = timed(run)
    os.sched_setaffinity(0, {min(cores)})
    on_one, alone = timed(run)
    assert labels == on_all == on_one
    print(f"1 core: {alone:.1f} s; {len(cores)} cores: {together:.1f} s; ×{alone / together:.2f}")
    serial = whole - sum(map(sum, batches))
    print(f"serial share: {serial / whole:.1%} of {whole:.1f} s")
    for count in ESTIMATED:
        estimate = serial + sum(makespan(tasks, count) for tasks in batches)
        print(f"estimate for {count} cores: ×{whole / estimate:.1f}")


if __name__ == "__main__":
    main()
