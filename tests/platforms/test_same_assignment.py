"""Run under Spark Connect and on Spark 3.5."""

import pytest
import sample

import bipclust_spark as bipclust


@pytest.mark.parametrize("path", sample.PATHS)
def test_the_assignment_is_that_of_a_plain_local_run(spark, tmp_path, path):
    tables = spark.catalog.listTables()
    bipclust.design(**sample.settings(path), out=tmp_path)
    assert sample.assignment_in(tmp_path) == sample.expected(path)
    assert spark.catalog.listTables() == tables
