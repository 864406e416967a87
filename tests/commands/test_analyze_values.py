"""Outcomes as exports write them, through to the effect."""

import pandas as pd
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


def test_a_covariate_that_is_a_cent_off_in_one_row_is_refused():
    with pytest.raises(InputError, match=r"'before'.*such as 'u2'\..*--combine before=once"):
        analyze(assignment(), orders(0.01), metric="y", covariate="before")


def test_rounding_error_in_a_covariate_is_no_difference():
    summary = analyze(assignment(), orders(1e-13), metric="y", covariate="before").summary
    assert effects(summary)["cuped"] == pytest.approx(61)


def test_a_pre_period_that_repeats_its_values_is_refused():
    with pytest.raises(InputError, match=r"--pre-period, 'before'.*'u0'.*--combine before=once"):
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
