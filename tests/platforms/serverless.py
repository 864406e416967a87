"""A pytest plugin that makes a Spark Connect session refuse what Databricks serverless does."""

import sys

import pytest
from pyspark.errors import AnalysisException
from pyspark.sql.connect.catalog import Catalog
from pyspark.sql.connect.conf import RuntimeConf
from pyspark.sql.connect.dataframe import DataFrame
from pyspark.sql.connect.session import SparkSession

FORBIDDEN = {
    DataFrame: "rdd cache persist unpersist checkpoint localCheckpoint createGlobalTempView",
    Catalog: "cacheTable uncacheTable clearCache refreshTable refreshByPath",
    RuntimeConf: "set unset",
    SparkSession: "sparkContext addArtifact addArtifacts",
}


@pytest.fixture(autouse=True)
def serverless(request, monkeypatch):
    if "spark" not in request.fixturenames:
        return
    assert isinstance(request.getfixturevalue("spark"), SparkSession)
    for owner, names in FORBIDDEN.items():
        for name in names.split():
            # No `except Exception` in the product can hide this failure.
            refusal = property(lambda _, name=name: pytest.fail(f"serverless has no {name}"))
            monkeypatch.setattr(owner, name, refusal, raising=False)

    def get(conf, key, *default, real=RuntimeConf.get, **keywords):
        if sys._getframe(1).f_globals["__name__"].startswith("pyspark."):
            return real(conf, key, *default, **keywords)
        raise AnalysisException(f"[CONFIG_NOT_AVAILABLE] Configuration {key} is not available.")

    monkeypatch.setattr(RuntimeConf, "get", get)
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "client.2.0")
