"""Small inputs whose right design is known, through the command and on both paths."""

import pandas as pd
import pytest
from logs import G, groups, neighbourhoods, stored, write_csv

from bipclust_spark import design

both_paths = pytest.mark.parametrize(
    "on_spark",
    [pytest.param(False, id="memory"), pytest.param(True, id="spark", marks=pytest.mark.slow)],
)
PAIRS = [["u1", "u2"], ["u3", "u4"]]


@pytest.fixture
def run(bipclust, on_spark):
    """Design for `rows`, with a budget of half of them on the Spark path."""

    def run(rows, clusters, edges=None):
        budget = ["--task-edges", len(rows) // 2, "--effort", "fast"] if on_spark else []
        edges = edges or write_csv("log.csv", rows)
        done = bipclust("design", "--edges", edges, "--clusters", clusters, "--out", "out", *budget)
        assert done.status or bool(stored("out")[0]["spark_task_edges"]) == on_spark
        return done

    return run


@both_paths
@pytest.mark.parametrize("scale", [1, 1e-9, 1e12])
def test_two_pairs_become_two_clusters_at_any_scale(run, scale):
    assert run([(unit, item, scale) for unit, item, _ in G], 2).status == 0
    summary, assignment = stored("out")
    assert groups(assignment) == PAIRS
    assert sorted(assignment["arm"]) == ["control", "control", "treatment", "treatment"]
    assert summary["leak"] == 0
    assert summary["leak_unit_randomized"] == pytest.approx(0.5)


@both_paths
@pytest.mark.parametrize("clusters", [1, 5])
def test_an_impossible_number_of_clusters_gets_the_allowed_range(run, clusters, tmp_path):
    status, _, error = run(G, clusters)
    assert status == 2
    assert "2 to 4" in error
    assert not (tmp_path / "out").exists()


@both_paths
def test_a_chain_of_three_is_cut_once(run):
    assert run([("u1", "A", 1), ("u2", "A", 1), ("u2", "B", 1), ("u3", "B", 1)], 2).status == 0
    summary, _ = stored("out")
    assert (summary["largest"], summary["smallest"]) == (2, 1)
    assert summary["leak"] * 3 == pytest.approx(0.75)


@both_paths
def test_units_without_an_edge_are_assigned_and_fill_the_clusters(run):
    assert run([*G, ("u5", "A", 0), ("u6", "C", 0)], 2).status == 0
    summary, assignment = stored("out")
    assert assignment["cluster"].value_counts().to_dict() == {0: 3, 1: 3}
    assert (summary["units"], summary["items"], summary["edges"], summary["leak"]) == (6, 2, 4, 0)


@both_paths
def test_sizes_differ_by_one_when_the_ratio_is_out_of_reach(run):
    status, _, error = run(neighbourhoods(297), 64)
    assert status == 0
    assert stored("out")[1]["cluster"].value_counts().value_counts().to_dict() == {5: 41, 4: 23}
    assert "warning: A size ratio of 1.1 is out of reach" in error


@both_paths
def test_one_item_that_everyone_uses_is_measured_exactly_and_warned_about(run):
    status, _, error = run([(unit, "hub", 1) for unit in range(100_000)], 10)
    assert status == 0
    assert stored("out")[0]["leak"] == pytest.approx(0.9, abs=0.001)
    assert "warning: Clustering can't help" in error


@both_paths
def test_ids_are_kept_apart_and_columns_are_read_by_name_in_every_file(run):
    first = [("007", "A"), ("07", "A"), ("7", "A")]
    second = [("1" * 39 + "1", "B"), ("1" * 39 + "2", "B"), ("NA", "B")]
    write_csv("log/a.csv", first, ("unit", "item"))
    write_csv("log/b.csv", [row[::-1] for row in second], ("item", "unit"))
    assert run(first + second, 2, "log").status == 0
    assert groups(stored("out")[1]) == [[unit for unit, _ in rows] for rows in (first, second)]


def test_a_missing_column_lists_those_present(bipclust):
    flags = "--clusters", 2, "--out", "out", "--unit", "user"
    status, _, error = bipclust("design", "--edges", write_csv("log.csv", G), *flags)
    assert status == 2
    assert all(name in error.splitlines()[-1] for name in ("user", "unit", "item", "weight"))


@both_paths
def test_row_order_partitions_and_adaptive_execution_change_nothing(spark, on_spark):
    rows = [(unit, item, weight / 7) for unit, item, weight in neighbourhoods(400)]

    def designed(rows, partitions, adaptive):
        before = spark.conf.get("spark.sql.adaptive.enabled")
        spark.conf.set("spark.sql.adaptive.enabled", adaptive)
        try:
            table = pd.DataFrame(rows, columns=["unit", "item", "weight"])
            log = spark.createDataFrame(table).repartition(partitions)
            made = design(log, 4, effort="fast", task_edges=1000 if on_spark else None)
            return sorted(made.assignment.collect()), made.summary
        finally:
            spark.conf.set("spark.sql.adaptive.enabled", before)

    assert designed(rows, 1, True) == designed(rows[::-1], 7, False)
