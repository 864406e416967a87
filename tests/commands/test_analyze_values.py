"""Outcomes as exports write them, through to the effect."""

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bipclust_spark import InputError, analyze

pytestmark = pytest.mark.usefixtures("spark")

UNITS = [f"u{number}" for number in range(8)]
Y = [4, 6, 6, 8, 0, 2, 2, 4]
BEFORE = [10.0, 40, 20, 90, 30, 30, 70, 50]


def assignment(units=UNITS, arms=("treatment", "control")):
    arm = [arms[0]] * 4 + [arms[1]] * 4
    return pd.DataFrame({"unit": units, "cluster": [0, 0, 1, 1, 2, 2, 3, 3], "arm": arm})


def effects(summary):
    return {row["estimator"]: row["estimate"] for row in summary["results"]}


def orders(off_by=0.0):
    """Each unit spends what it did before, and the treatment adds an order of 61."""
    rows = [(unit, before, before) for unit, before in zip(UNITS, BEFORE, strict=True)]
    rows += [(unit, 61, before + off_by * (unit == "u2")) for unit, _, before in rows[:4]]
    return pd.DataFrame(rows, columns=["unit", "y", "before"])


def rules(summary):
    return {each["column"]: each["rule"] for each in summary["reading"]}


def test_a_covariate_that_is_a_cent_off_in_one_row_is_refused_until_a_rule_is_given():
    tables, settings = (assignment(), orders(0.01)), {"metric": "y", "covariate": "before"}
    with pytest.raises(InputError, match=r"'before'.*such as 'u2'\..*combine=.before=once"):
        analyze(*tables, **settings)
    summary = analyze(*tables, **settings, combine={"Before": "once"}).summary
    assert effects(summary)["cuped"] == pytest.approx(61)
    assert rules(summary) == {"y": "sum", "before": "once"}


def test_true_rows_are_counted_with_a_warning_unless_the_question_is_ever():
    flags = [True] * 3 + [True, True, False] + [False, True, False, False]
    rows = pd.DataFrame({"unit": ["u0", "u0", *UNITS], "counted": flags, "ever": flags})
    result = analyze(assignment(arms="tf"), rows, metric=["counted", "ever"], combine="ever=ever")
    assert list(result.results.estimate) == pytest.approx([5 / 4 - 1 / 4, 3 / 4 - 1 / 4])
    assert set(result.results.arm) == {"treatment"}
    (warning,) = (text for text in result.summary["warnings"] if "rows were counted" in text)
    assert "--combine counted=ever" in warning


@pytest.mark.parametrize(
    ("combine", "message"),
    [("y", "COLUMN=sum"), ("z=once", "'z', which is no"), (["y=sum", "y=ever"], "two rules")],
)
def test_a_rule_that_cannot_apply_is_refused(combine, message):
    with pytest.raises(InputError, match=message):
        analyze("arms.csv", "y.csv", metric="y", combine=combine)


def test_rounding_error_in_a_covariate_is_no_difference():
    summary = analyze(assignment(), orders(1e-13), metric="y", covariate="before").summary
    assert rules(summary)["before"] == "once"
    assert effects(summary)["cuped"] == pytest.approx(61)


def test_a_pre_period_that_repeats_its_values_is_refused():
    with pytest.raises(InputError, match=r"pre_period`, 'before'.*'u0'.*before=once"):
        analyze(assignment(), orders(), metric="y", covariate="before", pre_period=orders())


def test_every_spelling_of_the_outcomes_gives_the_effect(tmp_path):
    zeros = {"mysql": "\\N", "sql": "NULL", "r": "NA"}
    table = {name: [str(y or zero) for y in Y] for name, zero in zeros.items()}
    table |= {"dollars": [f"${y}.00" for y in Y], "flag": list("tttfftff")}
    table = pd.DataFrame({"unit": UNITS, **table})
    table.loc[8] = ["Total", "32", "32", "32", "$32.00", ""]
    (tmp_path / "y.csv").write_text(table.to_csv(index=False) + "(9 rows)\n")
    result = analyze(assignment(), tmp_path / "y.csv", metric=list(table)[1:], missing="zero")
    assert list(result.results.estimate) == pytest.approx([4, 4, 4, 4, 0.5])
    assert any("Their units include 'Total'" in text for text in result.summary["warnings"])


@pytest.mark.parametrize(("ours", "theirs"), [("100000", "1e+05"), ("007", "7")])
def test_an_id_that_a_tool_respelled_is_refused_with_both_spellings(ours, theirs):
    outcomes = pd.DataFrame({"unit": [theirs, *UNITS[1:]], "y": Y})
    with pytest.raises(InputError) as refusal:
        analyze(assignment([ours, *UNITS[1:]]), outcomes, metric="y", missing="zero")
    assert f"{ours!r} of the experiment is not in the outcomes, but {theirs!r}" in str(
        refusal.value
    )


def test_unmatched_rows_show_ids_of_both_sides():
    outcomes = pd.DataFrame({"unit": ["user0", *UNITS[1:]], "y": Y})
    before = pd.DataFrame({"unit": [*UNITS[:7], "user7"], "before": BEFORE})
    warnings = analyze(
        assignment(), outcomes, metric="y", missing="zero", covariate="before", pre_period=before
    ).summary["warnings"]
    for ids in (("'user0'", "'u0'"), ("'user7'", "'u7'")):
        assert any(all(each in warning for each in ids) for warning in warnings)


def test_a_nan_in_parquet_is_a_missing_outcome(tmp_path):
    table = pa.table({"unit": UNITS, "y": [y or float("nan") for y in Y]})
    pq.write_table(table, tmp_path / "y.parquet")
    summary = analyze(assignment(), tmp_path / "y.parquet", metric="y", missing="zero").summary
    assert effects(summary) == pytest.approx({"dim": 4})
