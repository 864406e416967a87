"""Rows of a log that are no data, and the choice of its weights."""

import pytest
from logs import G, write_csv

from bipclust_spark.graph.edges import read_rows
from bipclust_spark.io import notes


def read(spark, path, **settings):
    with notes.collecting() as noted:
        log = read_rows(spark, path, **settings)
    return sorted(log.rows.select("unit", "item", "weight").collect()), log.blanks, noted


def test_a_databases_null_is_left_out_and_counted(spark, tmp_path):
    rows = [*G, ("\\N", "A", 1), ("\\N", "B", 1), ("u1", "\\N", 1), ("u3", "A", "NULL")]
    found, blanks, _ = read(spark, write_csv(tmp_path / "log.csv", rows))
    assert found == G
    assert blanks == {"blank_unit": 2, "blank_item": 1, "blank_weight": 1}


def test_the_totals_of_each_file_are_left_out(spark, tmp_path):
    write_csv(tmp_path / "a.csv", [*G[:3], ("Grand Total", "All", 3)])
    write_csv(tmp_path / "b.csv", [*G[3:], ("Grand Total", "All", 1)])
    found, blanks, noted = read(spark, tmp_path)
    assert found == G
    assert not any(blanks.values())
    (warning,) = noted.warnings
    assert "left out: 2. Their unit is 'Grand Total'" in warning


@pytest.mark.parametrize("last", [("u1u2u3u4", "AABB", 4), ("Total", "A", 9)])
def test_a_row_that_may_be_a_total_is_kept_with_a_warning(spark, tmp_path, last):
    found, _, noted = read(spark, write_csv(tmp_path / "log.csv", [*G, last]))
    assert last in found
    (warning,) = noted.warnings
    assert repr(last[0]) in warning
    assert "--null" in warning


def test_a_column_that_became_the_weight_is_named_and_can_be_turned_off(spark, tmp_path):
    path = write_csv(tmp_path / "log.csv", [("u", "A", 70)], ("unit", "item", "Weight"))
    found, _, noted = read(spark, path)
    assert found == [("u", "A", 70)]
    assert [(note["rule"], note["column"]) for note in noted.decisions] == [("weight", "Weight")]
    assert read(spark, path, weight="none")[0] == [("u", "A", 1)]
