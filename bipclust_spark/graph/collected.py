"""Add up a log that fits the driver in memory, which spares it a shuffle and three passes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from pyspark.sql import functions as F

from bipclust_spark.graph.edges import Edges, LogRows, is_edge, net_pairs, require_an_edge
from bipclust_spark.graph.exact_sum import exact_sums
from bipclust_spark.graph.matrix import collect_rows
from bipclust_spark.graph.recency import DatedMatrix, numbered
from bipclust_spark.store.fingerprints import fingerprint_with


@dataclass(frozen=True)
class CollectedEdges(Edges):
    """`rows` has the pairs. `pairs` is not stored, so each use of it adds up the log again."""

    rows: DatedMatrix


def net_in_memory(log: LogRows) -> CollectedEdges:
    """As `edges.net`, to the last bit."""
    hashed = F.xxhash64("unit", "item").alias("hash")
    table = collect_rows(log.rows.select("unit", "item", "weight", hashed))
    row, column, units, items = numbered(table)
    pair = row * len(items) + column
    order = np.argsort(pair)
    starts = np.flatnonzero(np.diff(pair[order], prepend=-1))
    weight, firsts = table["weight"].to_numpy(float)[order], order[starts]
    net = exact_sums(weight, starts, log.largest, log.smallest)
    net[~is_edge(net, np.abs(np.maximum.reduceat(weight, starts)))] = 0.0

    positive = net[net > 0]
    require_an_edge(len(positive))
    return CollectedEdges(
        net_pairs(log),
        len(net),
        len(positive),
        float(positive.max()),
        float(positive.min()),
        {**log.blanks, "pairs_not_positive": len(net) - len(positive)},
        fingerprint_with(table["hash"].to_numpy()[firsts], net),
        log.id_bytes,
        DatedMatrix(row[firsts], column[firsts], net, np.zeros(len(net)), units, items),
    )
