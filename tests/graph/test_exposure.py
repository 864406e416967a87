import numpy as np
import pytest
from definitions import fold_of, frame_of, leaks_of, random_weights
from pyspark.sql import functions as F

from bipclust_spark.graph.collected import net_in_memory
from bipclust_spark.graph.edges import net, read_rows
from bipclust_spark.graph.exposure import cells
from bipclust_spark.graph.exposure_in_memory import SplitInMemory
from bipclust_spark.graph.model import NORMALIZED
from bipclust_spark.graph.normalize import normalize


@pytest.mark.parametrize("path", ["memory", "spark"])
def test_exposures_and_pulls_are_those_of_the_fold(spark, scratch, path):
    """The last ten units are in the log, but not in the experiment."""
    weights, labels, values = random_weights(50, 15, 3), np.arange(40) % 4, np.arange(40) - 9.0
    rows = [(f"u{n}", f"{n % 4}", "ab"[n % 2], n - 9.0) for n in range(40)]
    units = spark.createDataFrame(rows, "unit string, cluster string, arm string, value double")
    log, assignment = read_rows(spark, frame_of(spark, weights)), units.drop("value")
    if path == "memory":
        graph = SplitInMemory.of(net_in_memory(log), assignment, NORMALIZED)
    else:
        graph = cells(normalize(net(log, scratch), NORMALIZED, scratch), assignment, scratch)
    exposed, fold = graph.exposures(["a", "b"]), fold_of(weights)[:40, :40]
    table, degree = exposed.toPandas(), np.diff(weights.indptr)
    row = table["unit"].str[1:].astype(int).to_numpy()
    doses = (weights.toarray() / weights.sum(axis=0))[:40:2].sum(axis=0)
    expected = {
        "degree": degree,
        "total": weights.sum(axis=1),
        "leak": leaks_of(fold, labels),
        "set_by_1": fold[:, 1::2].sum(axis=1),
        "dosed_by_0": (weights.toarray() > 0) @ doses,
    }
    assert sorted(row) == np.flatnonzero(degree[:40]).tolist()
    assert graph.linked_count == np.count_nonzero(degree)
    for name, column in expected.items():
        np.testing.assert_allclose(table[name], column[row], atol=1e-12)
    pulls = graph.pulls(units.join(exposed, "unit", "left").fillna(0), [F.col("value")])
    outside = values @ (fold * (labels[:, None] != labels))
    np.testing.assert_allclose(pulls.sort_index().iloc[:, 0], np.bincount(labels, outside))
