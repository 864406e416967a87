import json

import pandas as pd
import pytest
from logs import G, neighbourhoods, stored, unit_leaks, write_csv

ROWS = neighbourhoods()


def test_named_clusters_from_elsewhere_are_scored_as_json(bipclust):
    regions = pd.Series({f"u{unit}": ("north", "south", "west")[unit % 3] for unit in range(121)})
    write_csv("regions.csv", regions.items(), ("user", "cluster"))
    write_csv("log.csv", ROWS, ("user", "item", "weight"))
    flags = "--assignment", "regions.csv", "--unit", "user"
    status, out, _ = bipclust("score", "--edges", "log.csv", *flags)
    assert status == 0
    scored = json.loads(out)
    assert scored["leak"] == pytest.approx(unit_leaks(ROWS, regions).mean())
    assert (scored["units"], scored["smallest"], scored["largest"]) == (121, 40, 41)


@pytest.mark.slow
def test_a_design_scores_as_it_measured_itself(bipclust):
    write_csv("later.csv", neighbourhoods(seed=1))
    flags = "--edges", write_csv("log.csv", ROWS), "--holdout", "later.csv"
    assert bipclust("design", *flags, "--clusters", 13, "--out", "out").status == 0
    scored = json.loads(bipclust("score", *flags, "--assignment", "out").out)
    designed, _ = stored("out")
    for key in ("units", "items", "edges", "sizes", "leak", "leak_unit_randomized", "holdout"):
        assert scored[key] == pytest.approx(designed[key])


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([("u1", 0), ("u1", 1), ("u2", 0), ("u3", 1), ("u4", 1)], "'u1'"),
        ([("u1", 0), ("u2", ""), ("u3", 1), ("u4", 1)], "'u2'"),
        ([("u1", 0), ("u2", 0), ("u3", 1)], "'u4'"),
    ],
    ids=["twice", "no cluster", "absent"],
)
def test_a_faulty_assignment_is_refused_with_the_unit(bipclust, rows, cause):
    write_csv("a.csv", rows, ("unit", "cluster"))
    status, _, error = bipclust("score", "--edges", write_csv("g.csv", G), "--assignment", "a.csv")
    assert status == 2 and cause in error
