import numpy as np
import pytest
from definitions import fold_of, h_of, planted, random_weights
from local_blocks import LocalBlocks

from bipclust_spark.clustering.kernels.blockwise.blocks import with_external_nodes
from bipclust_spark.clustering.kernels.blockwise.rounds import Schedule, improve
from bipclust_spark.clustering.kernels.refine.balance import bounds_of
from bipclust_spark.clustering.kernels.refine.gains import gain
from bipclust_spark.graph.model import shares


def blocks_of(weights, count, clusters):
    return LocalBlocks(
        *shares(weights), np.array_split(np.arange(weights.shape[0]), count), clusters
    )


@pytest.mark.parametrize("clusters", [3, 70, 300])
def test_gains_in_a_block_are_those_of_the_whole_graph(clusters):
    weights, rng = random_weights(120, 30, clusters), np.random.default_rng(0)
    blocks, fold, labels = (
        blocks_of(weights, 5, clusters),
        fold_of(weights),
        np.arange(120) % clusters,
    )
    external = blocks.external(labels)
    for number, block in enumerate(blocks.blocks):
        level, state = with_external_nodes(
            block, labels[block.positions], external[number], clusters
        )
        for node, unit in enumerate(block.positions):
            moved = labels.copy()
            moved[unit] = rng.integers(clusters)
            fall = h_of(fold, labels) - h_of(fold, moved)
            assert gain(level, state, node, moved[unit]) == pytest.approx(fall, abs=1e-5)


def test_h_includes_the_items_that_are_too_widely_spread_to_count_in_gains():
    weights, labels = random_weights(400, 30, 0), np.arange(400) % 200
    fold = fold_of(weights)
    assert blocks_of(weights, 7, 200).internal_weight(labels) == pytest.approx(
        fold.sum() - h_of(fold, labels)
    )


@pytest.mark.parametrize("schedule", [Schedule(1, 0), Schedule(1, 1), Schedule(1, 6)])
@pytest.mark.parametrize(("clusters", "ratio"), [(2, 1.1), (7, 1), (80, 1.1)])
def test_no_round_raises_h_or_breaks_the_balance(clusters, ratio, schedule):
    weights = random_weights(320, 150, clusters, density=0.02)
    blocks, fold = blocks_of(weights, 4, clusters), fold_of(weights)
    labels, bounds = np.arange(320) % clusters, bounds_of(320, clusters, ratio)
    path = [h_of(fold, labels)]
    for seed in range(3):
        labels = improve(blocks, labels, bounds, schedule, seed)
        path.append(h_of(fold, labels))
        assert bounds.admit(np.bincount(labels, minlength=clusters))
    assert path == sorted(path, reverse=True)
    assert path[-1] < path[0]


def test_rounds_find_planted_groups_that_span_all_blocks_and_then_stop():
    weights, truth = planted(4, 150, seed=0)
    blocks, fold = blocks_of(weights, 6, 4), fold_of(weights)
    labels = improve(
        blocks, np.arange(600) % 4, bounds_of(600, 4, 1.1), Schedule(50, 12, 0.01), seed=0
    )
    assert h_of(fold, labels) <= 1.02 * h_of(fold, truth)
    assert blocks.steps < 100
