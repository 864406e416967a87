"""How much of the bias that is removed in memory the Spark path removes, at a tenth of the edges.

python benchmarks/budget.py EDGES.parquet:K ... [--seed N]
"""

import argparse
from functools import partial

from partitioners import timed

from bipclust_spark import design


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", nargs="+")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    for graph in given.graphs:
        path, clusters = graph.split(":")
        run = partial(design, path, int(clusters), seed=given.seed)
        whole = run().summary
        tenth, seconds = timed(partial(run, task_edges=whole["edges"] // 10))
        leak, random = tenth.summary["leak"], whole["leak_random_clusters"]
        print(
            f"{graph}: in memory {whole['leak']:.4f}, on Spark {leak:.4f} in {seconds:.0f} s,",
            f"{(random - leak) / (random - whole['leak']):.1%} of the bias removed",
            flush=True,
        )


if __name__ == "__main__":
    main()
