import numpy as np
import pytest
import scipy.sparse as sp
from definitions import fold_of, h_of, random_weights
from hypothesis import given
from hypothesis import strategies as st

from bipclust_spark.clustering.kernels.level import level_of
from bipclust_spark.clustering.kernels.refine.balance import (
    apportion,
    bounds_of,
    nearest_sizes,
    rebalance,
)
from bipclust_spark.clustering.kernels.refine.greedy import swap_pass
from bipclust_spark.clustering.kernels.refine.sums import state_of
from bipclust_spark.graph.model import shares

RATIOS = st.sampled_from([1, 1.01, 1.1, 1.25, 2, 1e9])


@given(st.integers(2, 40), st.integers(0, 2000), RATIOS)
def test_bounds_hold_the_units_and_keep_the_ratio_wherever_that_is_possible(clusters, more, ratio):
    units = clusters + more
    low, high = (bound[0] for bound in bounds_of(units, clusters, ratio))
    assert 1 <= low <= units / clusters <= high
    if -(-units // clusters) / (units // clusters) <= ratio:
        assert high / low <= ratio
    else:
        assert high == low + 1


@given(st.lists(st.integers(1, 300), min_size=2, max_size=12), RATIOS)
def test_the_nearest_sizes_take_the_fewest_moves(sizes, ratio):
    sizes = np.array(sizes)
    bounds = bounds_of(sizes.sum(), len(sizes), ratio)
    near = nearest_sizes(sizes, bounds)
    assert bounds.admit(near)
    assert near.sum() == sizes.sum()
    least = max((sizes - bounds.high).clip(0).sum(), (bounds.low - sizes).clip(0).sum())
    assert (near - sizes).clip(0).sum() == least


def test_apportioning_billions_does_not_overflow():
    assert apportion(6 * 10**9, np.array([4, 8]) * 10**9).tolist() == [2 * 10**9, 4 * 10**9]


@pytest.mark.parametrize("units", [300, 20_000])
@pytest.mark.parametrize("clusters", [2, 9, 70, 300])
def test_rebalancing_reaches_the_bounds_from_one_full_cluster(clusters, units):
    level = level_of(*shares(random_weights(units, 60, clusters, density=0.03)))
    state, bounds = state_of(level, np.zeros(units), clusters), bounds_of(units, clusters, 1.1)
    rebalance(level, state, bounds)
    assert bounds.admit(np.bincount(state.labels, minlength=clusters))


def test_swaps_end_where_every_unit_wants_to_move():
    weights = sp.csr_array([[1.0, 0], [1, 0], [0, 1], [0, 1]])
    level, bounds = level_of(*shares(weights)), bounds_of(4, 2, 1.1)
    state = state_of(level, np.array([0, 1, 0, 1]), 2)
    assert [swap_pass(level, state, bounds) for _ in range(2)] == [2, 0]
    assert h_of(fold_of(weights), state.labels) == 0


@pytest.mark.parametrize(("clusters", "ratio"), [(2, 1), (5, 1), (5, 1.3), (70, 1.1)])
def test_each_pass_of_swaps_lowers_h_and_keeps_the_balance(clusters, ratio):
    weights = random_weights(210, 80, clusters, density=0.04)
    level, bounds, fold = (
        level_of(*shares(weights)),
        bounds_of(210, clusters, ratio),
        fold_of(weights),
    )
    state = state_of(level, np.arange(210) % clusters, clusters)
    for _ in range(2):
        before = h_of(fold, state.labels)
        swap_pass(level, state, bounds)
        assert h_of(fold, state.labels) < before
        assert bounds.admit(np.bincount(state.labels))
