"""Edge weights that predict the next period from a dated log.

The bias of a summed metric is the leak of the period's rows, with a normalized dose and a summed
exposure. So to minimize it, a design needs the rows that each unit will have on each item. Recent
rows predict them better than old ones, and a unit that has left will have none.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from pyspark.sql import functions as F

from bipclust_spark.graph.edges import Edges, LogRows, describe, is_edge, net
from bipclust_spark.graph.exact_sum import exact_sum
from bipclust_spark.graph.matrix import Matrix
from bipclust_spark.graph.model import Model, Values
from bipclust_spark.store.scratch import Scratch

# The oldest rows keep this much weight, so that a dormant unit still joins those who are like it.
_FLOOR = 2.0**-10
# The id of the one item that stands for all that cannot be foreseen. No real id is blank.
UNFORESEEN = ""


@dataclass(frozen=True)
class Weighting:
    """A guess at the next period's rows.

    A row's weight halves each `half_life` seconds. With `unforeseen`, each unit is expected to
    spend as much again on items that its history does not foretell, and that all units share.
    Without a half-life, the weights and the objective are the paper's.
    """

    half_life: float | None = None
    unforeseen: bool = False

    def decay(self, age: Values) -> Values:
        """The factor for a row that is `age` seconds old."""
        return _FLOOR + 0.5 ** (age / self.half_life)

    def model(self, of_graph: Model) -> Model:
        """A summed exposure makes each unit count by its expected activity."""
        return of_graph if self.half_life is None else Model(of_graph.normalize_dose, False)


PAPER = Weighting()


class DatedMatrix(NamedTuple):
    """Dated rows in memory, sorted by `row`, `column` and `time`.

    `row` and `column` index the sorted ids `units` and `items`. A unit may have no row.
    """

    row: np.ndarray
    column: np.ndarray
    weight: np.ndarray
    time: np.ndarray
    units: np.ndarray
    items: np.ndarray

    @classmethod
    def of(cls, rows: pd.DataFrame) -> DatedMatrix:
        """From `unit`, `item`, `weight` and perhaps `time`. A row without an item names a unit."""
        row, column, units, items = numbered(rows)
        weight, pair = rows["weight"].to_numpy(float), row * len(items) + column
        time = rows["time"].to_numpy(float) if "time" in rows else np.zeros(len(rows))
        order = np.lexsort((weight, time, pair)) if "time" in rows else np.argsort(pair)
        order = order[column[order] >= 0]
        columns = row[order], column[order], weight[order], time[order]
        return cls(*columns, units, items)

    def where(self, is_kept: np.ndarray, is_listed: np.ndarray | bool = False) -> DatedMatrix:
        """These rows, with their units and the units that are listed."""
        row, column, weight, time = (values[is_kept] for values in self[:4])
        stays = (np.bincount(row, minlength=len(self.units)) > 0) | is_listed
        row = (np.cumsum(stays) - 1)[row]
        return DatedMatrix(row, column, weight, time, self.units[stays], self.items)

    def weighted(self, weighting: Weighting = PAPER, now: float = 0.0) -> Matrix:
        """The netted edges, as they count at the moment `now`."""
        weight = self.weight
        if weighting.half_life is not None:
            weight = weight * weighting.decay(now - self.time)
        starts = np.flatnonzero(np.diff(self.row, prepend=-1) | np.diff(self.column, prepend=-1))
        total = np.add.reduceat(weight, starts)
        is_kept = is_edge(total, np.abs(np.maximum.reduceat(weight, starts)))
        starts = starts[is_kept]
        is_used = np.bincount(self.column[starts], minlength=len(self.items)) > 0
        at = self.row[starts], (np.cumsum(is_used) - 1)[self.column[starts]]
        weights = sp.csr_array((total[is_kept], at), (len(self.units), is_used.sum()))
        return Matrix(weights, self.units, self.items[is_used])


def numbered(rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The place of each row's `unit` and `item` among the sorted ids, and then those ids."""
    with ThreadPoolExecutor(2) as pool:
        both = pool.map(partial(pd.factorize, sort=True), [rows["unit"], rows["item"]])
        (row, units), (column, items) = both
    return row, column, np.asarray(units, object), np.asarray(items, object)


def weighted_edges(log: LogRows, weighting: Weighting, now: float, scratch: Scratch) -> Edges:
    """As `DatedMatrix.weighted`, on Spark."""
    if weighting.half_life is not None:
        weight = F.col("weight") * weighting.decay(now - F.col("time"))
        rows = log.rows.withColumn("weight", weight)
        log = replace(log, rows=rows, largest=2 * log.largest, smallest=_FLOOR * log.smallest)
    return net(log, scratch)


def with_unforeseen(weights: sp.csr_array) -> sp.csr_array:
    """Add the item that stands for the unforeseen ones. It holds half of each unit's weight."""
    return sp.csr_array(sp.hstack([weights, sp.csr_array(weights.sum(axis=1).reshape(-1, 1))]))


def with_unforeseen_on_spark(edges: Edges, scratch: Scratch) -> Edges:
    """As `with_unforeseen`, on Spark."""
    total = exact_sum(F.col("weight"), edges.largest_weight, edges.smallest_weight)
    added = edges.frame.groupBy("unit").agg(total.alias("weight"))
    added = scratch.checkpoint(added.withColumn("item", F.lit(UNFORESEEN)), "unforeseen")
    return describe(edges.pairs.unionByName(added), {})
