import shutil
from pathlib import Path

import pandas as pd
import pytest
from logs import G, neighbourhoods, snapshot, stored, unit_leaks, write_csv

from bipclust_spark import InputError, design, open_design
from bipclust_spark.clustering.pipeline import METHODS
from bipclust_spark.store.designs import assignment_fingerprint

ROWS = neighbourhoods()
SAMPLES = Path(__file__).parents[1] / "samples"


@pytest.fixture
def log(tmp_path):
    return write_csv(tmp_path / "log.csv", ROWS)


def test_a_design_accounts_for_its_units_arms_and_leaks(bipclust):
    header = ("Customer", "Product", "Spend")
    later = [*neighbourhoods(90, seed=1), ("stranger", "i0-0", 1)]
    write_csv("log.csv", [*ROWS, ("", "i0-0", 1), ("u0", "i0-0", "")], header)
    write_csv("later.csv", later, header)
    write_csv("units.csv", [("u1",), ("new1",), ("new2",), ("new2",)], ("unit",))
    status, out, error = bipclust(
        *("design", "--edges", "log.csv", "--clusters", 6, "--treated", 2, "--out", "out"),
        *("--unit", "Customer", "--item", "Product", "--weight", "Spend"),
        *("--units", "units.csv", "--holdout", "later.csv"),
    )
    assert status == 0
    summary, assignment = stored("out")
    assert set(assignment.index) == {unit for unit, _, _ in ROWS} | {"new1", "new2"}
    assert assignment.groupby("arm")["cluster"].nunique().to_dict() == {
        "control": 4,
        "treatment": 2,
    }
    treated = int((assignment["arm"] == "treatment").sum())
    assert summary["arms"]["treatment"] == {"clusters": 2, "units": treated}

    leaks = unit_leaks(ROWS, assignment["cluster"])
    assert summary["leak"] == pytest.approx(leaks.mean())
    written = pd.read_parquet("out/leaks").set_index("unit")["leak"]
    assert written.to_dict() == pytest.approx(leaks.to_dict(), abs=1e-12)
    active = assignment["cluster"][[f"u{unit}" for unit in range(90)]]
    assert summary["holdout"]["leak"] == pytest.approx(unit_leaks(later[:-1], active).mean())
    assert summary["holdout"]["new_units"] == 1

    assert "warning: Rows of the edges were left out: 1 with no unit, 1 with no weight" in error
    assert "6 clusters" in out and "Warning" not in out


@pytest.mark.parametrize(("dose", "exposure"), [(False, True), (True, False)])
def test_either_normalization_can_be_switched_off(spark, log, dose, exposure):
    made = design(log, 6, normalize_dose=dose, normalize_exposure=exposure)
    clusters = made.assignment.toPandas().set_index("unit")["cluster"]
    expected = unit_leaks(ROWS, clusters, dose=dose, exposure=exposure).mean()
    assert made.summary["leak"] == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS[1:])
def test_every_method_gives_a_design_whose_leak_is_true(spark, log, method):
    made = design(log, 6, method=method)
    assignment = made.assignment.toPandas().set_index("unit")
    assert made.summary["leak"] == pytest.approx(unit_leaks(ROWS, assignment["cluster"]).mean())
    assert made.summary["arms"]["treatment"]["clusters"] == assignment["cluster"].nunique() // 2


def test_a_finished_design_is_kept_until_it_is_overwritten(bipclust, log, spark):
    def run(edges, *flags):
        return bipclust("design", "--edges", edges, "--clusters", 6, "--out", "out", *flags)

    first = run(log)
    before = snapshot("out")
    again = run(write_csv("reversed.csv", ROWS[::-1]))
    assert (first.status, again.status, again.out) == (0, 0, first.out)

    refusals = {
        "(seed)": run(log, "--seed", 1),
        "(edges)": run(write_csv("other.csv", ROWS[1:])),
        "would replace --units": run(log, "--units", "out/assign*/*.parquet", "--overwrite"),
        "2 to 4": run(write_csv("few.csv", G), "--overwrite"),
    }
    for cause, refusal in refusals.items():
        assert refusal.status == 2 and cause in refusal.err
    with pytest.raises(InputError, match="would replace `units`"):
        design(log, 6, units=open_design("out").assignment, out="out", overwrite=True)
    assert snapshot("out") == before

    assert run(log, "--seed", 1, "--overwrite").status == 0
    opened = open_design("out")
    assert opened.summary["settings"]["seed"] == 1
    assert opened.assignment.count() == opened.leaks.count() == 120


def test_a_unit_list_that_matches_nothing_is_warned_about(spark, tmp_path):
    units = write_csv(tmp_path / "units.csv", [("U1",), ("U2",)], ("unit",))
    made = design(write_csv(tmp_path / "log.csv", G), 2, units=units)
    assert any("No unit of --units is in the log" in text for text in made.summary["warnings"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"treated": 6}, "`treated` must be from 1 to 5"),
        ({"treated": 0}, "`treated` must be from 1 to 5"),
        ({"clusters": 10**12}, "from 2 to 1,000,000"),
        ({"method": "metis"}, "one of leak, aydin"),
        ({"max_ratio": 0.9}, "at least 1"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_read(settings, message):
    with pytest.raises(InputError, match=message):
        design("absent.csv", **{"clusters": 6, **settings})


def test_a_folder_that_holds_no_design_does_not_open(spark, tmp_path):
    with pytest.raises(InputError, match="no finished design"):
        open_design(tmp_path)


def test_a_design_of_the_first_format_opens_and_counts_as_finished(spark, tmp_path):
    folder = shutil.copytree(SAMPLES / "design-1", tmp_path / "design")
    opened = open_design(folder)
    arms = {row.unit: row.arm for row in opened.assignment.collect()}
    assert arms["u1"] == arms["u2"] != arms["u3"] == arms["u4"]
    assert "2 clusters" in str(opened)
    digest = opened.assignment.agg(assignment_fingerprint()).collect()[0][0]
    assert digest == opened.summary["fingerprints"]["assignment"]

    before = snapshot(folder)
    assert design(write_csv(tmp_path / "log.csv", G), 2, out=folder).summary == opened.summary
    assert snapshot(folder) == before


@pytest.mark.slow
@pytest.mark.parametrize("name", ["größe {a,b} 100%20 #1? x=y", "2025-01-06T12:30:00+00:00"])
def test_the_name_of_a_folder_is_only_a_name(bipclust, name):
    log = write_csv("log.csv", G)
    assert bipclust("design", "--edges", log, "--clusters", 2, "--out", name).status == 0
    assert open_design(name).assignment.count() == 4
    assert bipclust("assign", "--assignment", name, "--seed", 1, "--out", "again").status == 0


@pytest.mark.parametrize(
    ("out", "cause"), [("log.csv", "would replace --edges"), ("log.csv/out", "lies inside --edges")]
)
def test_the_log_is_never_taken_for_the_output(bipclust, out, cause):
    flags = "--edges", write_csv("log.csv", G), "--clusters", 2, "--out", out, "--overwrite"
    status, _, error = bipclust("design", *flags)
    assert status == 2 and cause in error
