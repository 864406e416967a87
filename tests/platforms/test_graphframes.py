"""Run where Spark has the GraphFrames jar."""

import random

import pages
import pytest
import sample
from graphframes import GraphFrame
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

import bipclust_spark as bipclust
from bipclust_spark.graph.graphframes import components_engine


def graph_of(spark, rows):
    edges = spark.createDataFrame(rows, "src string, dst string, weight double")
    return GraphFrame(edges.selectExpr("explode(array(src, dst)) AS id").distinct(), edges)


def test_a_graphframe_goes_in_and_the_clustered_graph_comes_out(spark):
    log = spark.read.csv(str(sample.LOG), header=True)
    graph = graph_of(spark, [(row.unit, row.item, float(row.weight)) for row in log.collect()])
    design = bipclust.design(**sample.settings("memory") | {"edges": graph})
    assert sample.rows_of(design.assignment) == sample.expected("memory")

    clustered = bipclust.clustered_graph(graph, design)
    triplets = clustered.triplets.selectExpr("src.name", "src.cluster", "src.arm", "dst.kind")
    rows = triplets.collect()
    assert len(rows) == design.summary["edges"]
    assert set(map(tuple, rows)) == {(*row, "item") for row in sample.expected("memory")}


def test_the_example_of_the_page_runs(spark, capsys):
    graph = graph_of(spark, [(f"u{unit}", f"i{unit // 2}", 1.0) for unit in range(40)])
    exec(pages.code_under("graphframes", "Graphs in and out"), {"graph": graph})
    assert "sum(edge.weight" in capsys.readouterr().out


def test_the_fold_comes_out_as_a_graphframe(spark):
    folded = bipclust.fold_graph(graph_of(spark, [("u1", "A", 2.0), ("u2", "A", 1.0)]))
    weights = {(row.src.id, row.dst.id): row.edge.weight for row in folded.triplets.collect()}
    assert [weights["u1", "u2"], weights["u2", "u1"]] == pytest.approx([1 / 3, 2 / 3])


def test_a_graph_with_edges_both_ways_is_refused(spark):
    with pytest.raises(bipclust.InputError, match="'A' of the GraphFrame has edges in and out"):
        bipclust.fold(graph_of(spark, [("u", "A", 1.0), ("A", "u", 1.0)]))


def test_components_are_those_of_scipy(spark, scratch):
    draw, nodes = random.Random(0), range(200)
    parents = [draw.randrange(node % 20, 200, 20) for node in nodes]
    labels = list(connected_components(coo_matrix(([1] * 200, (nodes, parents)), (200, 200)))[1])
    frame = spark.createDataFrame(list(enumerate(parents)), "node long, parent long")
    roots = dict(components_engine(spark)(frame, scratch).collect())
    assert roots == {node: labels.index(labels[node]) for node in nodes}


def test_both_engines_give_the_same_clusters(spark, monkeypatch):
    calls, original = [], GraphFrame.connectedComponents
    monkeypatch.setattr(
        GraphFrame, "connectedComponents", lambda *a, **k: calls.append(1) or original(*a, **k)
    )
    design = bipclust.design(**sample.settings("spark"), engine="graphframes")
    assert calls
    assert sample.rows_of(design.assignment) == sample.expected("spark")
