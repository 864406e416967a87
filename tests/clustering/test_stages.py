import numpy as np
import pytest
import scipy.sparse as sp
from chispa import assert_df_equality
from definitions import by_row, fold_of, frame_of, h_of, planted
from scipy.sparse.csgraph import connected_components

from bipclust_spark.clustering.budget import Budget
from bipclust_spark.clustering.kernels.blockwise.rounds import Schedule
from bipclust_spark.clustering.kernels.refine.balance import bounds_of
from bipclust_spark.clustering.pipeline import SearchOptions, cluster
from bipclust_spark.clustering.spark import swaps, tasks
from bipclust_spark.clustering.spark.affinity import affinity_hierarchy
from bipclust_spark.clustering.spark.components import jump_to_roots
from bipclust_spark.clustering.spark.line import line, segment
from bipclust_spark.clustering.spark.packing import Packing, by_cluster
from bipclust_spark.errors import InputError
from bipclust_spark.graph.edges import read_edges
from bipclust_spark.graph.fold import sampled_fold
from bipclust_spark.graph.model import NORMALIZED
from bipclust_spark.graph.normalize import normalize
from bipclust_spark.store.scratch import Scratch

SEGMENTS = "unit string, position long, offset long, degree long, cluster int"


def shares_of(spark, weights, scratch):
    return normalize(read_edges(spark, frame_of(spark, weights), scratch), NORMALIZED, scratch)


def segments_of(spark, weights, labels):
    degrees = np.diff(weights.indptr)
    table = np.column_stack([np.cumsum(degrees + 1) - degrees - 1, degrees, labels]).tolist()
    return spark.createDataFrame([(f"u{i}", i, *row) for i, row in enumerate(table)], SEGMENTS)


def test_components_are_those_of_scipy(spark, scratch):
    rng = np.random.default_rng(0)
    # A long chain, then short trees, each ending in a pair or in a node that points to itself.
    parent = np.array([1, *range(39), 40, 42, 41, *(rng.integers(40, n) for n in range(43, 80))])
    ids = rng.permutation(80) - 40
    frame = spark.createDataFrame(
        np.column_stack([ids, ids[parent]]).tolist(), "node long, parent long"
    )
    _, part = connected_components(sp.csr_array((np.ones(80), (range(80), parent)), (80, 80)))
    expected = {ids[node]: ids[part == part[node]].min() for node in range(80)}
    assert dict(jump_to_roots(frame, scratch).collect()) == expected


def test_the_line_numbers_every_unit_and_keeps_groups_together(spark, scratch):
    weights, truth = planted(5, 24, seed=0, stray=0)
    shares = shares_of(spark, weights, scratch)
    links = scratch.checkpoint(sampled_fold(shares, partners=16, seed=0), "links")
    hierarchy = affinity_hierarchy(shares.units, links, scratch, max_nodes=8, max_size=60, seed=0)
    placed = scratch.checkpoint(line(hierarchy, hierarchy.nodes.toPandas()), "line")
    position, degrees = by_row(placed, "position"), np.diff(weights.indptr)
    order = np.argsort(position)
    assert position[order].tolist() == list(range(120))
    assert np.diff(by_row(placed, "offset")[order]).tolist() == (degrees[order] + 1)[:-1].tolist()
    assert np.count_nonzero(np.diff(truth[order])) < 8


def test_segments_have_the_sizes_asked_for(spark):
    found = segment(spark.range(6).toDF("position"), np.array([1, 3, 2]))
    expected = spark.createDataFrame([*enumerate([0, 1, 1, 1, 2, 2])], "position long, cluster int")
    assert_df_equality(found, expected, ignore_nullable=True, ignore_row_order=True)


def test_repacking_sorts_the_line_by_cluster(spark):
    weights, labels = planted(3, 10, seed=0)
    segments = by_cluster(segments_of(spark, weights, labels), Packing(load=200, block_edges=50))
    order = np.argsort(labels, kind="stable")
    loads = np.diff(weights.indptr)[order] + 1
    assert by_row(segments, "offset")[order].tolist() == (np.cumsum(loads) - loads).tolist()


def test_swaps_on_spark_end_where_every_unit_wants_to_move(spark, scratch):
    weights = sp.csr_array([[1.0, 0], [1, 0], [0, 1], [0, 1]])
    found = swaps.swap(
        shares_of(spark, weights, scratch),
        segments_of(spark, weights, [0, 1, 0, 1]),
        scratch,
        bounds=bounds_of(4, 2, 1.1),
        packing=Packing(load=8, block_edges=1000),
        schedule=Schedule(rounds=30, steps=0),
        seed=0,
    )
    assert h_of(fold_of(weights), by_row(found, "cluster")) == 0


def test_no_block_gets_a_hub_whole_and_h_stays_exact(spark, scratch):
    weights, labels = np.eye(120) + np.eye(120, k=1), np.arange(120) % 3
    weights[:, 0] = weights[0, :] = 1
    weights = sp.csr_array(weights)
    packing = Packing(load=weights.nnz + 120, block_edges=100)
    shares, segments = shares_of(spark, weights, scratch), segments_of(spark, weights, labels)
    on_spark = swaps.SparkBlocks(shares, segments, packing, 3, scratch)
    packed = on_spark.repack(on_spark.packed)
    blocks = [tasks.deserialize(row.body) for row in packed.where("kind = 'block'").collect()]
    assert max(block.level.edges for block in blocks) <= 100
    assert sum(block.level.size.sum() for block in blocks) == 120
    fold = fold_of(weights)
    assert on_spark.internal_weight(packed) == pytest.approx(fold.sum() - h_of(fold, labels))


@pytest.mark.slow
def test_thirty_rounds_grow_no_plan_and_leave_nothing_behind(spark, tmp_path, monkeypatch):
    weights, _ = planted(3, 20, seed=0)
    settings, plans, stored = spark.sql("SET").collect(), [], []
    improve = swaps.improve

    def thirty_rounds(blocks, labels, bounds, schedule, seed):
        for number in range(30):
            labels = improve(blocks, labels, bounds, schedule, number)
            stored.append(len(list(tmp_path.rglob("*_step"))))
        return labels

    with Scratch(spark, tmp_path) as scratch:
        shares, checkpoint = shares_of(spark, weights, scratch), scratch.checkpoint

        def watched(frame, name):
            if name == "step":
                plans.append(frame._jdf.queryExecution().analyzed().toString().count("\n"))
            assert not frame.is_cached
            return checkpoint(frame, name)

        monkeypatch.setattr(scratch, "checkpoint", watched)
        monkeypatch.setattr(swaps, "improve", thirty_rounds)
        segments, packing = segments_of(spark, weights, np.arange(60) % 3), Packing(420, 200)
        options = {
            "bounds": bounds_of(60, 3, 1.1),
            "packing": packing,
            "schedule": Schedule(1, 0),
            "seed": 0,
        }
        swaps.swap(shares, segments, scratch, **options)
    assert len(plans) == 30
    assert max(plans[1:]) <= plans[0]
    assert max(stored) <= 1
    assert not list(tmp_path.iterdir())
    assert spark.sql("SET").collect() == settings


@pytest.mark.slow
@pytest.mark.parametrize(("method", "within"), [("leak", 1.03), ("aydin", 2)])
def test_the_spark_path_finds_planted_groups(spark, scratch, method, within):
    weights, truth = planted(6, 100, seed=2)
    edges = read_edges(spark, frame_of(spark, weights), scratch)
    found = cluster(edges, None, SearchOptions(6, "fast", method, task_edges=1500), scratch)
    labels, fold = by_row(found.per_unit, "cluster"), fold_of(weights)
    assert found.summary["leak"] == pytest.approx(h_of(fold, labels) / 600)
    assert h_of(fold, labels) <= within * h_of(fold, truth)
    assert bounds_of(600, 6, 1.1).admit(np.bincount(labels))


def test_a_rival_method_refuses_a_graph_beyond_the_budget(spark, scratch):
    edges = read_edges(spark, frame_of(spark, planted(2, 5, seed=0)[0]), scratch)
    with pytest.raises(InputError, match="in memory only"):
        cluster(edges, None, SearchOptions(2, method="direct", task_edges=5), scratch)


@pytest.mark.parametrize("units", [10**4, 10**7, 10**9])
def test_the_top_level_follows_the_budget_and_not_the_graph(units):
    budget = Budget(task_edges=50_000, units=units, edges=9 * units, clusters=10_000)
    assert budget.top_nodes < budget.block_edges <= 50_000
    assert budget.largest_node * budget.top_nodes >= 4 * units


def test_a_block_may_hold_no_edge_or_no_unit_that_moves(spark, scratch):
    weights = sp.vstack([np.ones((1, 90)), sp.eye(90), sp.csr_array((149, 90))], "csr")
    weights, labels = sp.csr_array(weights), np.arange(240) % 2
    found = swaps.swap(
        shares_of(spark, weights, scratch),
        segments_of(spark, weights, labels),
        scratch,
        bounds=bounds_of(240, 2, 1.1),
        packing=Packing(load=weights.nnz + 240, block_edges=80),
        schedule=Schedule(rounds=1, steps=2, move_groups=True),
        seed=0,
    )
    moved = by_row(found, "cluster")
    assert bounds_of(240, 2, 1.1).admit(np.bincount(moved))
    assert h_of(fold_of(weights), moved) < h_of(fold_of(weights), labels)
