"""What Spark offers without this project, beside `design`, in one session.

    python benchmarks/spark_baselines.py EDGES.parquet K

The baseline is a plain two-hop self-join, then MLlib's power iteration clustering. That does not
balance its clusters, so its leak is taken after the same rebalancing as the other peers'.
"""

import sys
import tempfile
from functools import partial

import graphs
import numpy as np
import pandas as pd
from partitioners import timed
from peers import balanced_leak
from pyspark.ml.clustering import PowerIterationClustering

from bipclust_spark import design
from bipclust_spark.session import start_spark

FOLD = """
    WITH shares AS (
        SELECT unit, item,
            weight / sum(weight) OVER (PARTITION BY item) AS a,
            weight / sum(weight) OVER (PARTITION BY unit) AS b
        FROM {edges})
    SELECT i.unit AS src, j.unit AS dst, sum(i.b * j.a + i.a * j.b) AS weight
    FROM shares i JOIN shares j ON i.item = j.item AND i.unit < j.unit
    GROUP BY i.unit, j.unit
"""


def main(path, clusters):
    spark, weights = start_spark(), graphs.read(path)
    entries = weights.tocoo()
    table = pd.DataFrame({"unit": entries.row, "item": entries.col, "weight": entries.data})
    with tempfile.TemporaryDirectory() as folder:
        table.to_parquet(f"{folder}/edges")
        fold = spark.sql(FOLD, edges=spark.read.parquet(f"{folder}/edges"))
        _, folding = timed(partial(fold.write.parquet, f"{folder}/fold"))
        print(f"self-join: {folding:.0f} s", flush=True)

        power = PowerIterationClustering(k=clusters, weightCol="weight")
        links = spark.read.parquet(f"{folder}/fold")
        found, seconds = timed(lambda: power.assignClusters(links).toPandas())
        labels = np.zeros(weights.shape[0], int)
        labels[found["id"]] = found["cluster"]
        leak = balanced_leak(weights, labels, clusters)
        print(f"self-join and power iteration: {leak:.4f}, {folding + seconds:.0f} s", flush=True)

    for settings in ({"method": "aydin"}, {"task_edges": weights.nnz // 10}, {}):
        result, seconds = timed(partial(design, path, clusters, **settings))
        print(f"design {settings}: {result.summary['leak']:.4f}, {seconds:.0f} s", flush=True)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
