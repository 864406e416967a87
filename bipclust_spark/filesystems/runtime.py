"""What kind of Spark session this is, and where it runs."""

from __future__ import annotations

import os
from urllib.parse import urlsplit

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

_LOOPBACK = ("localhost", "127.0.0.1", "::1")


def is_connect(spark: SparkSession) -> bool:
    """Whether the session is a Spark Connect client, which has no JVM of its own."""
    return type(spark).__module__.startswith("pyspark.sql.connect") or not hasattr(spark, "_jvm")


def on_databricks() -> bool:
    return "DATABRICKS_RUNTIME_VERSION" in os.environ


def runs_here(spark: SparkSession) -> bool:
    """Whether the executors see this machine's files."""
    if is_connect(spark) and (on_databricks() or spark.client.host not in _LOOPBACK):
        return False
    master = spark_setting(spark, "spark.master") or ""
    return master.startswith("local") or urlsplit(master).hostname in _LOOPBACK


def spark_setting(spark: SparkSession, key: str) -> str | None:
    """A setting of the session, or None if it is unset or hidden, as on serverless compute."""
    try:
        return spark.conf.get(key, None)
    except PySparkException:
        return None
