"""Frames as pandas leaves them."""

from decimal import Decimal

import pandas as pd
import pytest
from exports import ROWS, UNIT, Y, read, text

from bipclust_spark.errors import InputError
from bipclust_spark.io.tables import Field

ORDERS = pd.DataFrame([(unit, "A", y / 2) for unit, y in ROWS] * 2, columns=["unit", "item", "y"])


@pytest.mark.parametrize(
    "frame",
    [
        ORDERS.groupby("unit").sum(),
        ORDERS.groupby("unit")["y"].sum(),
        ORDERS.groupby(["item", "unit"]).sum(),
        ORDERS.groupby("unit", as_index=False).sum().set_index("unit", drop=False),
    ],
    ids=["index", "series", "levels", "both"],
)
def test_the_unit_may_be_the_index(spark, frame):
    assert read(spark, frame) == ROWS


def test_the_levels_of_a_column_name_are_joined(spark):
    frame = ORDERS.groupby("unit").agg({"y": ["sum", "max"]}).reset_index()
    assert read(spark, frame, UNIT, Field("y_sum", "y", "number")) == ROWS


def test_every_dtype_keeps_its_values_and_its_blanks(spark):
    long = 2**62 + 1
    ids = {
        "nullable": pd.array([long, None], "Int64"),
        "category": pd.Categorical([long, None]),
        "text": pd.array([str(long), None], "string"),
        "mixed": pd.array([long, float("nan")], object),
        "arrow": pd.array([long, None], "int64[pyarrow]"),
    }
    numbers = {
        "fraction": pd.array([1.5, None], "Float32"),
        "levels": pd.Categorical([1.5, None]),
        "decimal": [Decimal("1.5"), None],
        "flag": pd.array([True, None], "boolean"),
    }
    fields = [*map(text, ids), *(Field(name, name, "number") for name in numbers)]
    found = read(spark, pd.DataFrame(ids | numbers), *fields, decimal=",")
    assert found == [(str(long),) * 5 + (1.5, 1.5, 1.5, 1), (None,) * 9]


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.DataFrame({"y": [1]}, ["u"]), "no column 'unit'.*rename_axis"),
        (pd.DataFrame({"unit": [["u", "v"]], "y": [1]}), "'unit' holds lists"),
    ],
)
def test_a_refusal_names_the_remedy(spark, frame, message):
    with pytest.raises(InputError, match=message):
        read(spark, frame, UNIT, Y)
