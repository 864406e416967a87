"""A classic session that behaves as Databricks documents for dedicated compute."""

import pytest
from logs import G, groups, snapshot, stored, write_csv

from bipclust_spark import design
from bipclust_spark.errors import InputError
from bipclust_spark.filesystems.hadoop import HadoopLocation
from bipclust_spark.filesystems.locate import locate
from bipclust_spark.store import scratch as scratch_module
from bipclust_spark.store.scratch import Scratch


@pytest.fixture(autouse=True)
def no_credentials_for_hadoop(monkeypatch):
    """Spark's readers work, but Hadoop's file system is denied, on the DBFS root too."""

    def denied(location):
        raise OSError(f"{location}: java.nio.file.AccessDeniedException: 403 Forbidden")

    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "15.4")
    monkeypatch.setattr(HadoopLocation, "stat", denied)


def test_with_no_out_the_stages_are_tables(spark, monkeypatch):
    monkeypatch.setattr(scratch_module, "runs_here", lambda _: False)
    with Scratch(spark) as scratch:
        stage = scratch.checkpoint(spark.range(3), "stage")
        assert stage.count() == 3
        assert spark.sql("SHOW TABLES LIKE 'bipclust_*_stage'").count() == 1


def test_a_schema_that_takes_no_table_is_refused_with_the_way_out(spark):
    with (
        Scratch(spark, "table:absent") as scratch,
        pytest.raises(InputError, match=r"(?s)tables in absent.*--scratch a folder"),
    ):
        scratch.checkpoint(spark.range(3), "stage")


def test_a_stage_that_fails_is_not_blamed_on_the_schema(spark):
    failing = spark.range(1).selectExpr("cast(raise_error('its own fault') AS string) AS a")
    with Scratch(spark, "table:default") as scratch, pytest.raises(Exception) as raised:
        scratch.checkpoint(failing, "stage")
    assert "its own fault" in str(raised.value) and raised.type is not InputError
    assert spark.sql("SHOW TABLES LIKE 'bipclust_*_probe'").isEmpty()


def test_a_location_in_unity_catalog_is_read_through_spark(viewfs, tmp_path):
    write_csv(tmp_path / "store/log.csv", G)
    design(f"{viewfs}/log.csv", clusters=2, out=tmp_path / "out")
    assert groups(stored(tmp_path / "out")[1]) == [["u1", "u2"], ["u3", "u4"]]


@pytest.mark.parametrize("flag", ["--out", "--scratch"])
def test_writing_to_such_a_location_is_refused_with_the_way_out(bipclust, viewfs, flag):
    flags = {"--edges": write_csv("log.csv", G), "--out": "out", flag: f"{viewfs}/place"}
    done = bipclust("fold", *(part for pair in flags.items() for part in pair))
    assert done.status == 2 and "Unity Catalog" in done.err and "/Volumes/" in done.err
    assert not snapshot("store")


def test_a_workspace_file_is_not_looked_for_on_dbfs(spark, monkeypatch):
    monkeypatch.setattr("bipclust_spark.filesystems.locate.default_file_system", lambda _: "dbfs")
    assert locate(spark, "/Workspace/a.csv").uri == "file:/Workspace/a.csv"
