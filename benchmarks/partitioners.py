"""Leak and time of `partition` beside METIS, KaMinPar, Mt-KaHyPar and KaHIP, in one run.

    python benchmarks/partitioners.py EDGES.parquet:K[:HUB_CAP] ... [--skip PEER] [--seed N]

A peer's time includes its fold, but not the file that it reads the fold from. HUB_CAP leaves
items with more units out of the peers' fold; every leak is measured on the whole graph.
"""

import argparse
import time
from functools import partial
from typing import NamedTuple

import graphs
import numpy as np
import peers

from bipclust_spark import partition
from bipclust_spark.graph.model import random_cluster_leak, shares, unit_leaks

# The peers that each effort is compared with.
COMPARED = {"fast": ["metis", "kaminpar"], "default": ["mtkahypar"], "best": peers.NAMES}


class Run(NamedTuple):
    leak: float
    seconds: float

    def __str__(self):
        return f"{self.leak:.4f}, {self.seconds:.2f} s"


def timed(call):
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def compare(weights, clusters, hub_cap, skip, seed):
    runs = {}
    for effort in COMPARED:
        labels, seconds = timed(partial(partition, weights, clusters, effort, seed))
        runs[effort] = Run(peers.balanced_leak(weights, labels, clusters), seconds)
    alone = unit_leaks(*shares(weights), np.arange(len(labels))).mean()
    random = random_cluster_leak(alone, np.bincount(labels))

    links, folding = timed(partial(peers.fold, weights, hub_cap))
    folded = peers.Folded(links, clusters)
    prepare = {name: partial(peer, folded) for name, peer in peers.ON_THE_FOLD.items()}
    prepare["hypergraph"] = partial(peers.hypergraph, weights, clusters)
    prepare["kahip"] = partial(peers.ka_hip, folded, runs["best"].seconds)
    for name in [name for name in peers.NAMES if name not in skip]:
        labels, seconds = timed(prepare[name](seed))
        seconds += 0 if name == "hypergraph" else folding
        runs[name] = Run(peers.balanced_leak(weights, labels, clusters), seconds)
    return random, runs


def ratios(effort, random, runs):
    """Bias removed ÷ the best peer's, and time ÷ the fastest's (for `best`, the slowest's)."""
    others = [runs[name] for name in COMPARED[effort] if name in runs]
    removed = (random - runs[effort].leak) / (random - min(run.leak for run in others))
    seconds = (max if effort == "best" else min)(run.seconds for run in others)
    return f"{effort}: bias removed ×{removed:.3f}, time ×{runs[effort].seconds / seconds:.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", nargs="+")
    parser.add_argument(
        "--skip", choices=["quality", "hypergraph", "kahip"], action="append", default=[]
    )
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    for graph in given.graphs:
        path, clusters, *cap = graph.split(":")
        weights, clusters = graphs.read(path), int(clusters)
        partition(weights, clusters, "fast")  # Compiles, or loads the cache.
        random, runs = compare(
            weights, clusters, int(cap[0]) if cap else None, given.skip, given.seed
        )
        print(f"{graph}: {weights.shape[0]:,} units, {weights.nnz:,} edges, random {random:.4f}")
        print(*(f"  {name}: {run}" for name, run in runs.items()), sep="\n")
        print(*(f"  {ratios(effort, random, runs)}" for effort in COMPARED), sep="\n", flush=True)


if __name__ == "__main__":
    main()
