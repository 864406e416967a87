import pandas as pd
import pytest

from bipclust_spark import InputError, analyze, assign, design

LOG = pd.DataFrame({"unit": range(24), "item": [unit // 2 for unit in range(24)]})
OUTCOMES = pd.DataFrame({"unit": range(24), "y": range(24)})

pytestmark = pytest.mark.usefixtures("spark")


def rows(made):
    return made.assignment.toPandas().sort_values("unit", ignore_index=True)


@pytest.fixture(scope="module")
def stored(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("design")
    return folder, design(LOG, 12, seed=3, effort="fast", out=folder)


def test_new_arms_keep_the_clusters_and_their_measures(stored, tmp_path):
    folder, old = stored
    new = assign(folder, 4, arms="control=2,a=1,b=1", out=tmp_path / "new")
    assert rows(new).cluster.equals(rows(old).cluster)
    assert rows(new).groupby("arm").cluster.nunique().to_dict() == {"control": 6, "a": 3, "b": 3}
    assert new.summary["leak"] == old.summary["leak"]
    assert (new.summary["settings"]["cluster_seed"], new.summary["settings"]["seed"]) == (3, 4)
    with pytest.raises(InputError, match="seed"):
        assign(folder, 5, arms="control=2,a=1,b=1", out=tmp_path / "new")


def test_the_old_seed_draws_the_old_arms_and_says_so(stored):
    folder, old = stored
    again = assign(folder / "assignment", 3)
    assert rows(again).equals(rows(old))
    assert any("very arms" in warning for warning in again.summary["warnings"])


def test_clusters_made_elsewhere_get_arms(tmp_path):
    table = pd.DataFrame({"unit": ["007", "7", "a", "b"], "cluster": ["x", "x", "y", "z"]})
    new = assign(table, 1, out=tmp_path / "new")
    assert list(rows(new).unit) == ["007", "7", "a", "b"]
    assert list(rows(new).cluster) == [0, 0, 1, 2]
    assert new.summary["arms"]["treatment"]["clusters"] == 1


@pytest.mark.parametrize("arms", ["control=1", "control=1,new=0"])
def test_arms_that_make_no_experiment_are_refused(arms):
    with pytest.raises(InputError, match="`arms` must give"):
        assign("design", 1, arms=arms)


def test_analyze_tells_an_altered_assignment_and_other_edges_from_the_design(stored, tmp_path):
    new = assign(stored[0], 4, out=tmp_path / "new")
    kept = analyze(tmp_path / "new", OUTCOMES, metric="y", edges=LOG[::-1]).summary
    assert [row["as_designed"] for row in kept["checks"]["provenance"]] == [True, True]

    flipped = rows(new).replace({"arm": {"control": "treatment", "treatment": "control"}})
    for file in (tmp_path / "new" / "assignment").iterdir():
        file.unlink()
    flipped.attrs.clear()  # Spark Connect leaves its metrics there.
    flipped.to_parquet(tmp_path / "new" / "assignment" / "edited.parquet")
    warnings = analyze(tmp_path / "new", OUTCOMES, metric="y", edges=LOG[1:]).summary["warnings"]
    assert "not the one that its design recorded" in warnings[0]
    assert "other edges" in warnings[1]
