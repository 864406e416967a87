"""Rows of totals in a log, which a spreadsheet or a report adds below the data.

A row is left out only if both its label and its weight show it to be a total. With just one of
those signs it is kept, with a warning: `review_ids` gives the one for a label alone.
"""

from __future__ import annotations

import math

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipclust_spark.io import notes
from bipclust_spark.io.id_checks import TOTAL_LABELS
from bipclust_spark.io.text.decoding import printable

_TOLERANCE = 1e-4  # A total may have been rounded for display.
_FEWEST_TERMS = 3  # A weight is often the sum of one or two others by chance.


def labelled_rows_are_totals(rows: DataFrame) -> bool:
    """Whether the rows whose unit is "Total" or the like weigh as much as all the others.

    That holds for one total below the log, and for one in each of its files.
    """
    weight = F.col("weight")
    label, count, totals, others = rows.agg(
        F.min(F.when(_is_labelled(), F.col("unit"))),
        F.count_if(_is_labelled()),
        F.sum(F.when(_is_labelled(), weight)),
        F.sum(F.when(~_is_labelled(), weight)),
    ).collect()[0]
    if not totals or not others or not math.isclose(totals, others, rel_tol=_TOLERANCE):
        return False
    notes.warn(
        f"Rows of totals were left out: {count:,}. Their unit is {label!r}, and their weight is "
        "the sum of the other rows."
    )
    return True


def without_labelled_rows(rows: DataFrame) -> DataFrame:
    return rows.where(~_is_labelled())


def warn_of_unlabelled_total(rows: DataFrame, count: int, total: float, peak: float) -> None:
    """Warn if the heaviest of `count` rows weighs as much as the rest, and has a unit of its own.

    `total` and `peak` are the sum and the maximum of the weights. Only a match starts a job.
    """
    if count <= _FEWEST_TERMS or not math.isclose(total, 2 * peak, rel_tol=_TOLERANCE):
        return
    unit = rows.where(F.col("weight") == peak).agg(F.min("unit")).collect()[0][0]
    if unit is None or unit in TOTAL_LABELS:
        return
    own = rows.where(F.col("unit") == unit).select("item").head(2)
    if len(own) == 1 and own[0]["item"] is not None:
        notes.warn(
            f"The only row of the unit {printable(unit)} weighs {peak:g}, as much as all other "
            "rows together. If it is a row of totals, remove it, or name its unit with --null."
        )


def _is_labelled() -> Column:
    return F.col("unit").isNotNull() & F.col("unit").isin(TOTAL_LABELS)
