from collections import Counter

import pytest
from scipy import stats

from bipclust_spark import InputError
from bipclust_spark.randomization.arms import apportion, draw_arms


def test_every_split_is_drawn_equally_often():
    seen = Counter("".join(draw_arms(5, {"a": 2, "b": 2, "c": 1}, seed)) for seed in range(3000))
    assert len(seen) == 30
    assert {"".join(sorted(split)) for split in seen} == {"aabbc"}
    assert stats.chisquare(list(seen.values())).pvalue > 0.01


def test_a_seed_draws_the_same_arms_in_every_release():
    assert "".join(draw_arms(12, {"c": 6, "t": 6}, 0)) == "tccttttcccct"


@pytest.mark.parametrize(
    ("clusters", "shares", "counts"),
    [
        (7, {"treatment": 1, "control": 1}, {"control": 4, "treatment": 3}),
        (10, {"a": 0.1, "b": 0.2, "c": 0.7}, {"a": 1, "b": 2, "c": 7}),
        (10, {"a": 1, "b": 24}, {"a": 1, "b": 9}),
    ],
)
def test_shares_become_whole_clusters(clusters, shares, counts):
    assert apportion(clusters, shares) == counts


def test_an_arm_that_would_get_no_cluster_is_named():
    with pytest.raises(InputError, match="'c' would get none"):
        apportion(2, {"a": 1, "b": 1, "c": 1})
