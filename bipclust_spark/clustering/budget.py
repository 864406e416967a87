"""How many edges one process may hold."""

from __future__ import annotations

import re

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from bipclust_spark.session import machine_memory

# Bytes an edge, with room to spare: in Python for the whole search, in the JVM for the collect.
_PYTHON_BYTES, _JVM_BYTES = 1024, 256
_MOST_EDGES = 2**24
_UNITS = {"k": 2**10, "m": 2**20, "": 2**20, "g": 2**30, "t": 2**40}


def default_task_edges(spark: SparkSession) -> int:
    """What fits the driver. It is a power of two, so that similar machines agree on it."""
    fits = min(machine_memory() // _PYTHON_BYTES, _heap(spark) // _JVM_BYTES, _MOST_EDGES)
    return 1 << (max(fits, 1).bit_length() - 1)


def _heap(spark: SparkSession) -> int:
    try:
        setting = spark.conf.get("spark.driver.memory", None) or ""
    except PySparkException:  # A serverless session does not say.
        setting = ""
    size = re.fullmatch(r"(\d+)([kmgt]?)b?", setting.strip().lower())
    return int(size[1]) * _UNITS[size[2]] if size else _UNITS["g"]
