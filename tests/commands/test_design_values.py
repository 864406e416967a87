"""Logs, holdouts and unit lists as exports write them, through to the design."""

import pandas as pd
import pytest
from logs import G, write_csv

from bipclust_spark import InputError, design

pytestmark = pytest.mark.usefixtures("spark")


def test_nulls_and_totals_are_no_units_and_the_result_says_how_it_was_read(tmp_path):
    rows = [*G, ("\\N", "A", 1), ("guest", "B", 1), ("u1", "\\N", 1), ("Total", "All", 7)]
    log = write_csv(tmp_path / "log.csv", rows, ("unit", "item", "Weight"))
    summary = design(log, 2, null="guest").summary
    assert (summary["units"], summary["leak"]) == (4, 0)
    assert (summary["left_out"]["blank_unit"], summary["left_out"]["blank_item"]) == (2, 1)
    assert ("edges", "Weight") in [(each["input"], each["column"]) for each in summary["reading"]]


def test_long_ids_that_pandas_made_floats_are_refused():
    buyers = pd.Series([*(1234567890123456789 + 100 * at for at in range(6)), None], dtype=float)
    with pytest.raises(InputError, match=r"the id 1\.23456789012345.*Digits are lost"):
        design(pd.DataFrame({"unit": buyers, "item": list("AAABBBB")}), 2)


def test_lost_leading_zeros_are_shown_in_a_holdout_and_in_a_unit_list(tmp_path):
    log = write_csv(tmp_path / "log.csv", [*G, ("007", "A", 1), ("008", "B", 1)])
    later = write_csv(tmp_path / "later.csv", [*G, ("7", "A", 1)])
    summary = design(log, 2, holdout=later, units=pd.DataFrame({"unit": [8]})).summary
    for twins in (("'007'", "'7'", "holdout"), ("'008'", "'8'", "--units")):
        assert any(all(each in warning for each in twins) for warning in summary["warnings"])
