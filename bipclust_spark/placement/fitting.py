"""Make the table of a placement rule: each item goes to the cluster that holds most of it.

Two exceptions keep clusters from outgrowing the others. A best-seller says nothing about who meets
it, so its newcomers are placed by their ids. And a cluster takes only as many items as it has room
for their expected newcomers; the rest go to the cluster that holds the next most of them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from bipclust_spark.graph.model import merged_rows, rows_of

# The table holds the heaviest items, which bounds the driver's memory. Others count as new items.
MAX_ITEMS = 1_000_000
# An item may go to any of this many clusters: those that hold most of its weight.
CHOICES = 3

# With its expected newcomers, a cluster may hold this multiple of the mean cluster's units. One
# that is large by design may instead hold this multiple of its present share of the units.
_CEILING, _CEILING_OF_LARGE = 2.35, 1.5
# A best-seller has more units than this multiple of its first cluster's size, and that cluster
# holds less than this multiple of the share that it would hold by chance.
_WIDE_AUDIENCE, _LIFT = 1.5, 2.0


class Arrivals(NamedTuple):
    """The newcomers to expect, as a multiple of the design's units, and the share of them whose
    first item is in the log.

    The default is for a log without times, and leaves room for the units to double.
    """

    rate: float = 1.0
    on_known_items: float = 1.0


class Holdings(NamedTuple):
    """Which clusters hold the weight of the log.

    `items` has a row for each of the `CHOICES` clusters that hold most of an item: `item`,
    `cluster`, `rank` (from 0), the cluster's `weight` of the item, and the item's `total` weight
    and number of units, its `audience`. `sizes` and `weights` have an entry for each cluster.
    """

    items: pd.DataFrame
    sizes: np.ndarray
    weights: np.ndarray

    @property
    def activity(self) -> np.ndarray:
        """Each cluster's weight per unit."""
        return self.weights / self.sizes


def holdings_of(weights: sp.csr_array, items: np.ndarray, labels: np.ndarray) -> Holdings:
    """The holdings of a unit × item matrix, whose columns are in the order of their ids."""
    sizes, item, cluster = np.bincount(labels), weights.indices, labels[rows_of(weights)]
    cells = sp.csr_array(merged_rows(weights, labels, len(sizes)).T)
    total, cell_item = np.bincount(item, weights.data, len(items)), rows_of(cells)
    is_listed = np.zeros(len(items), bool)
    is_listed[np.argsort(-total, kind="stable")[:MAX_ITEMS]] = True

    rank = _leading_ranks(cells)
    order = np.flatnonzero((rank < CHOICES) & is_listed[cell_item])
    order = order[np.argsort(cell_item[order] * CHOICES + rank[order])]
    kept = cell_item[order]
    table = {
        "item": items[kept],
        "cluster": cells.indices[order],
        "rank": rank[order],
        "weight": cells.data[order],
        "total": total[kept],
        "audience": np.bincount(item, minlength=len(items))[kept],
    }
    return Holdings(pd.DataFrame(table), sizes, np.bincount(cluster, weights.data, len(sizes)))


def _leading_ranks(cells: sp.csr_array) -> np.ndarray:
    """Each entry's rank in its row, from the largest, up to `CHOICES`. The first wins a tie."""
    row, rank, left = rows_of(cells), np.full(cells.nnz, CHOICES), cells.data.copy()
    is_first = np.diff(row, prepend=-1) > 0
    starts, run = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    for choice in range(CHOICES):
        largest = np.flatnonzero((left == np.maximum.reduceat(left, starts)[run]) & (left > 0))
        largest = largest[np.diff(row[largest], prepend=-1) > 0]
        rank[largest], left[largest] = choice, 0
    return rank


def ceilings(sizes: np.ndarray) -> np.ndarray:
    """The share of all units that each cluster may hold once newcomers have been placed."""
    return np.maximum(_CEILING / len(sizes), _CEILING_OF_LARGE * sizes / sizes.sum())


def fit_table(holdings: Holdings, arrivals: Arrivals) -> dict[str, int | None]:
    """The cluster of each item, or None for a best-seller and for an item that found no room."""
    sizes, table = holdings.sizes, holdings.items
    item, ids = pd.factorize(table["item"], sort=True)
    cluster, rank = table["cluster"].to_numpy(), table["rank"].to_numpy()
    share = (table["weight"] / table["total"]).to_numpy()
    popularity = table["total"].to_numpy() / holdings.weights.sum()

    is_wide = table["audience"].to_numpy() > _WIDE_AUDIENCE * sizes[cluster]
    is_spread = share < _LIFT * holdings.weights[cluster] / holdings.weights.sum()
    is_best_seller = np.zeros(len(ids), bool)
    is_best_seller[item[(rank == 0) & is_wide & is_spread]] = True

    # Numbers of units are shares of the present ones.
    expected = arrivals.rate * arrivals.on_known_items * popularity
    free = ceilings(sizes) * (1 + arrivals.rate) - sizes / sizes.sum()
    by_preference = np.lexsort((item, -share))  # The most exclusive items come first.

    def fill(hashed: float) -> np.ndarray:
        """Each item's cluster or -1, with room kept for this many newcomers whom a hash places."""
        chosen, room = np.full(len(ids), -1), free - hashed / len(sizes)
        for choice in range(CHOICES):
            is_open = (rank == choice) & (chosen[item] < 0) & ~is_best_seller[item]
            rows = by_preference[(is_open & (expected <= room[cluster]))[by_preference]]
            filled = pd.Series(expected[rows]).groupby(cluster[rows]).cumsum().to_numpy()
            rows = rows[filled <= room[cluster[rows]]]
            chosen[item[rows]] = cluster[rows]
            room -= np.bincount(cluster[rows], expected[rows], len(sizes))
        return chosen

    # A first pass, which keeps room for all newcomers, shows how many the table leaves to a hash.
    follows = fill(arrivals.rate)[item] == cluster
    chosen = fill(arrivals.rate - expected[by_preference][follows[by_preference]].sum())
    pairs = zip(ids.to_numpy(object), chosen.tolist(), strict=True)
    return {id_: at if at >= 0 else None for id_, at in pairs}
