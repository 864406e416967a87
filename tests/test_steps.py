"""The public steps, against the dense definitions and on tables of the user's own."""

import doctest
from inspect import signature

import numpy as np
import pandas as pd
import pytest
from definitions import by_row, fold_of, frame_of, h_of, planted

import bipclust_spark as bc
from bipclust_spark import steps
from bipclust_spark.api.stepwise import bounds_around
from bipclust_spark.clustering.spark import segments as lines

WEIGHTS, TRUTH = planted(4, 25, seed=0)
SHARE_COLUMNS = ["unit", "item", "dose_weight", "exposure_weight"]


@pytest.fixture(scope="module")
def shares(spark):
    return frame_of(spark, WEIGHTS).transform(steps.normalize)


def table(columns, *rows):
    return pd.DataFrame(rows, columns=columns)


def test_the_fold_of_the_shares_is_the_papers(shares):
    found = np.zeros((100, 100))
    for src, dst, weight in steps.fold(shares).collect():
        found[int(src[1:]), int(dst[1:])] = weight
    np.testing.assert_allclose(found, fold_of(WEIGHTS), atol=1e-14)


def test_segments_rank_any_positions_across_several_ranges(spark, monkeypatch):
    monkeypatch.setattr(lines, "_ROWS_PER_RANGE", 7)
    positions = np.random.default_rng(0).integers(-9, 9, 32) / 4
    line = pd.DataFrame({"unit": [f"u{n:02}" for n in range(32)], "position": positions})
    found = steps.segments(line, clusters=3).toPandas().sort_values("position")
    assert found["unit"].tolist() == line.sort_values(["position", "unit"])["unit"].tolist()
    assert found["position"].tolist() == list(range(32))
    assert found["cluster"].tolist() == [0] * 10 + [1] * 11 + [2] * 11


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: steps.fold(table(["unit", "item"], ("a", "x"))), "^`shares`.*'dose_weight'"),
        (lambda: steps.fold(table(SHARE_COLUMNS, ("a", "x", -1, 1))), "must not be negative"),
        (lambda: steps.fold(table(SHARE_COLUMNS), hub_cap=0), "^`hub_cap` must be"),
        (lambda: steps.fold(None), "^`shares` is required"),
        (lambda: steps.segments(table(["unit", "position"], ("a", None)), 2), "'position'.*blank"),
        (lambda: steps.segments(table(["unit", "position"], ("a", 1), ("a", 2)), 2), "unit 'a'"),
    ],
)
def test_a_bad_argument_is_named(spark, call, message):
    with pytest.raises(bc.InputError, match=message):
        call()


@pytest.mark.slow
def test_the_line_has_every_unit_even_if_the_cap_left_none_of_its_items(spark):
    own = table(SHARE_COLUMNS, *[(unit, "hub", 1 / 3, 1) for unit in "abc"])
    line = steps.affinity_line(steps.fold(own, hub_cap=2)).toPandas()
    assert (sorted(line["unit"]), sorted(line["position"])) == (["a", "b", "c"], [0, 1, 2])


@pytest.mark.slow
def test_swaps_improve_named_clusters_and_refuse_those_that_do_not_fit(shares):
    labels, fold = np.r_[TRUTH[:70], np.roll(TRUTH[70:], 1)], fold_of(WEIGHTS)
    units = [f"u{unit}" for unit in range(100)]
    towns = pd.DataFrame({"unit": units, "cluster": np.array(["N", "E", "S", "W"])[labels]})
    found = by_row(steps.swaps(towns, shares, effort="fast"), "cluster")
    assert h_of(fold, found) <= 1.02 * h_of(fold, TRUTH) < h_of(fold, labels)
    assert np.bincount(found).max() <= 1.1 * np.bincount(found).min()
    with pytest.raises(bc.InputError, match="lacks 1 of the units of `shares`, such as 'u0'"):
        steps.swaps(towns[1:], shares)


def test_swaps_start_from_bounds_that_the_given_sizes_satisfy():
    bounds = bounds_around(np.array([100, 100, 100, 110]), 1.1)
    assert (bounds.low.tolist(), bounds.high.tolist()) == ([100] * 4, [110] * 4)
    with pytest.raises(bc.InputError, match="from 100 to 111 units"):
        bounds_around(np.array([100, 100, 100, 111]), 1.1)


def test_each_step_documents_its_arguments_and_has_an_example():
    for step in (getattr(steps, name) for name in steps.__all__):
        missing = [name for name in signature(step).parameters if f" {name}: " not in step.__doc__]
        assert (missing, ">>> " in step.__doc__) == ([], True), step


@pytest.mark.slow
def test_the_examples_run(spark):
    names, runner = {"spark": spark}, doctest.DocTestRunner()
    for documented in (steps, *(getattr(steps, name) for name in steps.__all__)):
        test = doctest.DocTestParser().get_doctest(documented.__doc__, names, "steps", None, 0)
        runner.run(test, clear_globs=False)
        names = test.globs
    assert runner.failures == 0
