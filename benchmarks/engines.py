"""Time both engines of connected components on one level of an affinity hierarchy.

Run it where Spark has the GraphFrames jar: python benchmarks/engines.py [NODES]
"""

import sys
import time

import numpy as np
import pandas as pd

from bipclust_spark.clustering.spark.components import jump_to_roots
from bipclust_spark.graph.graphframes import components_engine
from bipclust_spark.session import get_spark
from bipclust_spark.store.scratch import Scratch


def closest_neighbours(nodes: int) -> pd.DataFrame:
    """Each node and the other end of its heaviest link, in a random graph."""
    rng = np.random.default_rng(0)
    ends = rng.integers(nodes, size=(4 * nodes, 2))  # The heaviest link comes first.
    loops = np.repeat(np.arange(nodes), 2).reshape(-1, 2)
    links = np.vstack([np.hstack([ends, ends[:, ::-1]]).reshape(-1, 2), loops])
    return pd.DataFrame(links, columns=["node", "parent"]).drop_duplicates("node")


def main(nodes: int = 200_000) -> None:
    spark = get_spark()
    engines = {"builtin": jump_to_roots, "graphframes": components_engine(spark)}
    with Scratch(spark) as scratch:
        parents = scratch.checkpoint(spark.createDataFrame(closest_neighbours(nodes)), "parents")
        for turn in ("cold", "warm"):
            for name, engine in engines.items():
                start = time.perf_counter()
                roots = engine(parents, scratch).selectExpr("bit_xor(xxhash64(node, root))")
                digest = roots.collect()[0][0]
                print(f"{name:12}{turn} {time.perf_counter() - start:6.1f} s  digest {digest}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
