"""Collect a graph that fits the budget into a sparse matrix on the driver."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from pyspark.sql import DataFrame, SparkSession

from bipclust_spark.errors import InputError

_ROWS_A_PARTITION = 250_000


class Matrix(NamedTuple):
    """The unit × item matrix of weights, and the id of each row and of each column."""

    weights: sp.csr_array
    units: np.ndarray
    items: np.ndarray


def collect_rows(frame: DataFrame, extra_units: DataFrame | None = None) -> pd.DataFrame:
    """The rows of `frame`, and one with only its `unit` for each of `extra_units`."""
    if extra_units is not None:
        frame = frame.unionByName(extra_units.select("unit"), allowMissingColumns=True)
    try:
        return frame.toPandas()
    except Exception as error:  # Its type depends on the version of Spark, and on Arrow.
        if "spark.driver.maxResultSize" not in str(error):
            raise
        raise InputError(
            "The graph's edges are more than spark.driver.maxResultSize lets the driver collect. "
            "Raise that setting, or lower --task-edges."
        ) from None


def frame_of(spark: SparkSession, table: pd.DataFrame, schema: str) -> DataFrame:
    """The way back. Left alone, Spark makes a task, and then a file, of every 10,000 rows."""
    return spark.createDataFrame(table, schema).coalesce(len(table) // _ROWS_A_PARTITION + 1)


def matrix_of(pairs: pd.DataFrame) -> Matrix:
    """Rows and columns follow the order of their ids, so the order of the log changes nothing."""
    row, units = pd.factorize(pairs["unit"], sort=True)
    weight = pairs["weight"].to_numpy(np.float64, na_value=0.0)
    is_edge = weight > 0
    column, items = pd.factorize(pairs["item"][is_edge], sort=True)
    weights = sp.csr_array((weight[is_edge], (row[is_edge], column)), (len(units), len(items)))
    weights.sort_indices()
    return Matrix(weights, np.asarray(units, dtype=object), np.asarray(items, dtype=object))
