"""The kernel of `total`: from the views of each cluster on each item to a few sums by batch.

Let z[c] say whether cluster c drew a treatment, less its chance to, and let W[c, s] be the
cluster's share of the views of item s. For a view of cluster c on item s:

    x = Σ_k W[k, s] z[k]          the treated share of the item's views, centred
    E[x | z[c]] = slope · z[c]    slope = W[c, s] − (the share of c's stratum, less c's) / (K − 1)
    r = x − slope · z[c]          the recentred exposure (Borusyak and Hull)

K counts the clusters of c's stratum; their arms are negatively correlated, since the counts are
fixed. Any sum Σ r·v over the views is then Σ_c z[c] pull[c], where

    pull[c] = Σ_s W[c, s] · (v over all views of s) − slope · (v over c's views of s).

So the sum is linear in the arms, and its error adds up over the clusters whose arms moved r.

Every sum is a sum over items. A log may thus be split by item in any way, and the parts added.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bipclust_spark.analysis.cluster_sums import Floats
from bipclust_spark.analysis.events.draw import Draw
from bipclust_spark.randomization.law import Integers

OUTSIDE = -1  # The cluster of units that are not in the experiment.

# Items are classed by their views: 1, up to 4, up to 16, and so on.
_CLASS_LIMITS = 4.0 ** np.arange(13)
CLASSES = len(_CLASS_LIMITS) + 1
# Views of one item share its appeal, so past about this many, more of them tell little that is
# new. This only weighs items within a class; the weights between classes are estimated.
_VIEWS_WORTH_HALF = 16
# The bins of r for the plot are narrow near 0, where large items have all of their views.
_BIN_STEPS = 20
BINS = 2 * _BIN_STEPS
# The overlap of all pairs of clusters is kept for up to this many. It costs as much for each cell.
_MOST_OVERLAPPED = 100


class ViewCells(NamedTuple):
    """A row for each item and cluster that met, in the order of item and then cluster."""

    item: Integers
    cluster: Integers
    views: Floats
    weight: Floats  # The sum of the weights that the views have by their units.
    outcomes: Floats  # Cells × columns: the sum of each outcome, net of covariates.


class CellSums(NamedTuple):
    """Sums by class of item. The *variables* are 1, each z, each r and each outcome."""

    own: Floats  # Batches × classes × variables: over the batch's own views.
    weighted: Floats  # Batches × classes × (1, each r): the same, weighted by unit.
    pull: Floats  # Batches × classes × variables, weighted by item.
    totals: Floats  # Classes × variables, weighted by item.
    # Classes × (2 + treatments): the views; how far treating all would move the part
    # of x that is not the own arm's; and how far each treatment did move it.
    moves: Floats
    items: Floats  # Classes: how many items have a view of the experiment.
    squares: Floats  # Classes × columns × columns: Σ over items of total × total / views.
    # Treatments × (control, that treatment) × classes × bins of r × (1, r, each outcome).
    points: Floats
    overlap: Floats  # Clusters × clusters, or empty: Σ over items of views × views / all views.

    @classmethod
    def zeros(cls, draw: Draw, columns: int) -> CellSums:
        treatments = draw.treatments
        variables = 1 + 2 * treatments + columns
        return cls(
            np.zeros((draw.batches, CLASSES, variables)),
            np.zeros((draw.batches, CLASSES, 1 + treatments)),
            np.zeros((draw.batches, CLASSES, variables)),
            np.zeros((CLASSES, variables)),
            np.zeros((CLASSES, 2 + treatments)),
            np.zeros(CLASSES),
            np.zeros((CLASSES, columns, columns)),
            np.zeros((treatments, 2, CLASSES, BINS, 2 + columns)),
            np.zeros((draw.batches * (draw.batches <= _MOST_OVERLAPPED),) * 2),
        )

    @property
    def plain(self) -> Floats:
        """Classes × variables, unweighted."""
        return np.asarray(self.own.sum(axis=0))

    def flat(self) -> Floats:
        return np.concatenate([array.ravel() for array in self])

    def filled(self, flat: Floats) -> CellSums:
        """Sums of this shape, with the values that `flat` gave."""
        parts = np.split(flat, np.cumsum([array.size for array in self])[:-1])
        return CellSums(*(part.reshape(a.shape) for part, a in zip(parts, self, strict=True)))


def tally(cells: ViewCells, draw: Draw) -> CellSums:
    """The sums of some items, given all of their cells."""
    item = np.cumsum(np.diff(cells.item, prepend=cells.item[:1]) != 0)
    demand = np.bincount(item, cells.views).astype(float)
    # Units outside the experiment count in an item's demand, and in nothing else.
    if (cells.cluster == OUTSIDE).any():
        inside = cells.cluster != OUTSIDE
        cells, item = ViewCells(*(column[inside] for column in cells)), item[inside]

    batch, share = draw.batch[cells.cluster], cells.views / demand[item]
    by_item, z = _Groups(item, len(demand)), draw.centred.take(batch, axis=0)
    slope = _slope(item, share, by_item.sum(share)[item], batch, draw)
    r = by_item.sum(z, share).take(item, axis=0) - slope[:, None] * z
    views = cells.views[:, None]
    values = np.hstack([views, views * z, views * r, cells.outcomes])
    of_item = by_item.sum(values)

    size_class, item_weight = np.searchsorted(_CLASS_LIMITS, demand), _item_weight(demand)
    cell_class, cell_weight = size_class[item], item_weight[item]
    by_slot = _Groups(batch * CLASSES + cell_class, draw.batches * CLASSES)
    weighted = by_slot.sum(np.column_stack([np.ones(len(r)), r]), cells.weight)
    pull = by_slot.sum(of_item.take(item, axis=0), cell_weight * share) - by_slot.sum(
        values, cell_weight * slope
    )

    # The first column is as if every cluster were treated, and the others are the treatments.
    treated = np.eye(len(draw.names)).take(draw.law.arms[batch], axis=0)
    treated[:, 0] = 1
    met, own_part = (by_item.sum(treated, cells.views * x) for x in (1, slope))
    moves = np.column_stack([met[:, 0], met[:, :1] * met / demand[:, None] - own_part])

    by_class, outcomes = _Groups(size_class, CLASSES), of_item[:, -cells.outcomes.shape[1] :]
    means = outcomes / np.maximum(of_item[:, :1], 1)
    return CellSums(
        own=by_slot.sum(values).reshape(draw.batches, CLASSES, -1),
        weighted=weighted.reshape(draw.batches, CLASSES, -1),
        pull=pull.reshape(draw.batches, CLASSES, -1),
        totals=by_class.sum(of_item, item_weight),
        moves=by_class.sum(moves),
        items=by_class.sum(np.sign(of_item[:, 0])),
        squares=np.stack([by_class.sum(outcomes, mean) for mean in means.T], axis=1),
        points=_points(cells, r, draw.law.arms[batch], cell_class, cell_weight),
        overlap=_overlap(cells.views, item, batch, of_item[:, 0], draw.batches),
    )


def class_means(totals: Floats) -> Floats:
    """Classes × variables, from totals whose first variable is the weight."""
    return np.asarray(totals / np.where(totals[:, :1] > 0, totals[:, :1], 1.0))


def _overlap(views: Floats, item: Integers, batch: Integers, of_item: Floats, count: int) -> Floats:
    if count > _MOST_OVERLAPPED:
        return np.zeros((0, 0))
    roots = sp.csr_array((views / np.sqrt(of_item[item]), (item, batch)), (len(of_item), count))
    return np.asarray((roots.T @ roots).toarray())


def _points(
    cells: ViewCells, r: Floats, arm: Integers, size_class: Integers, weight: Floats
) -> Floats:
    points = []
    for number, exposure in enumerate(r.T, 1):
        slot = ((arm > 0) * CLASSES + size_class) * BINS + _bin(exposure)
        values = np.column_stack([cells.views, cells.views * exposure, cells.outcomes])
        compared = (arm == 0) | (arm == number)
        points.append(_Groups(slot, 2 * CLASSES * BINS).sum(values, weight * compared))
    return np.reshape(points, (len(points), 2, CLASSES, BINS, -1))


def _slope(item: Integers, share: Floats, reach: Floats, batch: Integers, draw: Draw) -> Floats:
    """The slope of E[x | z] in the cell's own z. `reach` is the share of all clusters."""
    stratum, of_stratum = draw.law.strata[batch], reach
    if draw.law.is_stratified:
        pair = np.unique(item * len(draw.chances) + stratum, return_inverse=True)[1]
        of_stratum = np.bincount(pair, share).astype(float)[pair]
    return np.asarray(share - (of_stratum - share) / np.maximum(draw.stratum_sizes - 1, 1)[stratum])


def _item_weight(views: Floats) -> Floats:
    return 1 / (1 + views / _VIEWS_WORTH_HALF)


def _bin(exposure: Floats) -> Integers:
    """Each bin of either sign spans a factor of √2."""
    step = np.clip(np.frexp(exposure**2 + 1e-300)[1] + _BIN_STEPS, 0, _BIN_STEPS - 1)
    return np.where(exposure < 0, _BIN_STEPS - 1 - step, _BIN_STEPS + step)


class _Groups:
    """Adds up rows by their label, in their order, so the same rows give the same bits."""

    def __init__(self, labels: Integers, count: int) -> None:
        self._layout = labels, np.arange(len(labels) + 1)
        self._shape = count, len(labels)

    def sum(self, values: Floats, weights: Floats | None = None) -> Floats:
        weights = np.ones(self._shape[1]) if weights is None else weights
        return np.asarray(sp.csc_array((weights, *self._layout), self._shape) @ values)
