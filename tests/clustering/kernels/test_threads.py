"""One search on many cores, and on a Numba that lacks the internals which make it quick."""

import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from definitions import fold_of, h_of, planted, random_weights

from bipclust_spark import partition
from bipclust_spark.clustering.kernels import search, threads
from bipclust_spark.clustering.kernels.level import contract, level_of, transpose
from bipclust_spark.clustering.kernels.refine import tiles
from bipclust_spark.clustering.kernels.refine.anneal import cooling_schedule
from bipclust_spark.clustering.kernels.refine.balance import bounds_of
from bipclust_spark.clustering.kernels.refine.gains import gain
from bipclust_spark.graph.model import shares


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(search, "_LARGE_LOAD", 0)
    monkeypatch.setattr(tiles, "_TILE_EDGES", 100)
    monkeypatch.setattr(threads, "_LEAST_EDGES", 10)


def dense(level):
    shape = level.nodes, level.items
    return sp.csr_array((level.dose_weight, level.item, level.start), shape).toarray()


@pytest.mark.parametrize("cores", [1, 5])
def test_transposing_and_merging_are_those_of_matrices(as_if_large, cores):
    level, parent = level_of(*shares(random_weights(200, 30, 0, 0.02))), np.arange(200) % 9
    with threads.ThreadPool(cores) as pool:
        by_item, coarse = transpose(level, pool), contract(level, parent, pool)
    assert (dense(by_item) == dense(level).T).all()
    merged = np.eye(9)[parent].T @ dense(level)
    np.testing.assert_allclose(dense(coarse), merged[:, (merged > 0).sum(axis=0) > 1], 1e-5)


@pytest.mark.parametrize("clusters", [5, 300])
def test_tiles_leave_the_exact_sums_and_sizes(as_if_large, clusters):
    weights = random_weights(600, 300, 0, density=0.01)[:, 1:]
    a, b = shares(weights)
    level, fold, start = level_of(a, b), fold_of(weights) / a.max() / b.max(), np.arange(600)
    bounds, temperatures = bounds_of(600, clusters, 1.1), cooling_schedule(0.5, 0.2, 9)
    with threads.ThreadPool(3) as pool:
        state = tiles.anneal_in_tiles(level, start % clusters, bounds, temperatures, 0, pool)
    assert state.sizes.tolist() == np.bincount(state.labels, minlength=clusters).tolist()
    assert h_of(fold, state.labels) < h_of(fold, start % clusters)
    for node in range(0, 600, 20):
        moved = np.where(start == node, node % clusters, state.labels)
        fall = h_of(fold, state.labels) - h_of(fold, moved)
        assert gain(level, state, node, node % clusters) == pytest.approx(fall, abs=1e-4)


@pytest.mark.parametrize("groups", [2, 12])
def test_a_search_in_tiles_finds_planted_groups_alike_on_any_cores(
    as_if_large, monkeypatch, groups
):
    (weights, truth), found = planted(groups, 1200 // groups, seed=0), []
    for cores in (1, 2, 7):
        monkeypatch.setattr(search, "all_cores", lambda cores=cores: cores)
        found.append(partition(weights, groups, "fast").tolist())
    assert found[0] == found[1] == found[2]
    assert h_of(fold_of(weights), found[0]) <= 1.01 * h_of(fold_of(weights), truth)


WITHOUT_INTERNALS = """
import sys, numba, numba.extending

def refusing(*given, njit=numba.njit, **options):
    if {"_nrt", "forceinline"} & set(options):
        raise KeyError("Unrecognized options")
    return njit(*given, **options)

numba.njit = refusing
sys.modules["bipclust_spark.clustering.kernels.intrinsics"] = None
from definitions import random_weights
from bipclust_spark import partition
print(partition(random_weights(400, 200, 0, density=0.02), 20, "fast").tolist())
"""


@pytest.mark.slow
def test_a_numba_without_its_internals_gives_the_same_result(tmp_path):
    paths = os.pathsep.join(filter(None, sys.path))
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": paths}
    command = [sys.executable, "-c", WITHOUT_INTERNALS]
    printed = subprocess.run(command, env=environment, capture_output=True, text=True)
    expected = partition(random_weights(400, 200, 0, density=0.02), 20, "fast").tolist()
    assert printed.stdout.strip() == str(expected), printed.stderr
