"""Tests of what `total` assumes: that the treatment did not change who met what.

If it did not, the log would be the same under any draw of the arms. So any figure of the log can
be compared between arms, against its spread over the draws.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bipclust_spark.analysis.cluster_sums import Floats
from bipclust_spark.analysis.events.cells import CLASSES
from bipclust_spark.analysis.events.draw import Draw
from bipclust_spark.analysis.events.sums import EventSums
from bipclust_spark.analysis.events.units import SHAPES
from bipclust_spark.randomization.law import Integers

# The levels of the two tests. Together they withhold under 1% of sound estimates.
_VIEWS_ALARM, _ITEMS_ALARM = 0.005, 0.002
_DRAWS = 3_999

_REMEDY = (
    "Give --events a log from before the treatment acts, such as searches in place of clicks. "
    "Failing that, randomize by clusters and decide on the difference in means."
)


class ViewsCheck(NamedTuple):
    """One treatment's views against control's. The fields are keys of `analysis.json`."""

    arm: Any
    views_per_unit: float
    control_views_per_unit: float
    p_views: float
    p_items: float

    def objection(self) -> str | None:
        """Why the total effect can't be estimated, and what to do; None if it can."""
        if self.p_views < _VIEWS_ALARM:
            return (
                "Withheld: the treatment seems to have changed how many events a unit has "
                f"({self.views_per_unit:.3g} on average, against {self.control_views_per_unit:.3g} "
                f"in control; p = {self.p_views:.1g}). {_REMEDY}"
            )
        if self.p_items < _ITEMS_ALARM:
            return (
                "Withheld: the treatment seems to have changed which items a unit meets "
                f"(p = {self.p_items:.1g}). {_REMEDY}"
            )
        return None


def check_views(sums: EventSums, arm: int) -> ViewsCheck:
    """Compare the views of the arm with this number with those of control."""
    draw, sizes = sums.draw, sums.units["activity"].sizes
    sides = draw.law.arms == arm, draw.law.arms == 0
    treated, control = (float(sums.views[own].sum() / sizes[own].sum()) for own in sides)
    return ViewsCheck(draw.names[arm], treated, control, _p_views(sums, arm), _p_items(sums, arm))


def _p_views(sums: EventSums, arm: int) -> float:
    """Whether units have more or fewer views, by a weighted Bonferroni test.

    The mean number of views is too heavy-tailed to test. Most of the level goes to the mix of tame
    functions that best shows a share of the views being lost (the score test for thinning). The
    rest goes to whether a unit has any view, and to the log of the views of those that have.
    """
    activity = sums.units["activity"]
    shapes = [activity.centred(f"shape {n}") for n in range(SHAPES)]
    falls = [activity.mean(activity.column(f"fall {n}")) for n in range(SHAPES)]
    mix = np.linalg.pinv(activity.cross(shapes).sum(axis=0), 1e-10, hermitian=True) @ falls
    centred = np.array([activity.totals(shape) for shape in shapes])
    active, logs = (activity.totals(activity.column(f"shape {n}")) for n in (0, SHAPES - 1))
    tests = [(mix @ centred, 0.8), (centred[0], 0.1), (_net(logs, active), 0.1)]
    return min(1.0, *(sums.draw.p_value(totals, arm) / part for totals, part in tests))


def _p_items(sums: EventSums, arm: int) -> float:
    """Whether the arm's views go to larger or smaller items, or to items of their own."""
    draw, cells = sums.draw, sums.cells
    weight = cells.weighted[:, :, 0]
    p_size = draw.p_value(_net(weight @ np.arange(CLASSES), weight.sum(axis=1)), arm)
    p_meeting = _p_overlap(cells.overlap, draw, arm) if cells.overlap.size else _p_pulls(sums, arm)
    return min(1.0, 2 * p_size, 2 * p_meeting)


def _p_overlap(overlap: Floats, draw: Draw, arm: int) -> float:
    """Among few clusters: whether those of one arm are more alike in their items than others.

    Two clusters' likeness is the correlation, over the items, of their Pearson residuals.
    """
    views = overlap.sum(axis=1)
    covariance = overlap - np.outer(views, views) / views.sum()
    spread = np.sqrt(np.maximum(np.diag(covariance), 1e-9 * views.max()))
    compared = (draw.law.arms == arm) | (draw.law.arms == 0)
    likeness = (covariance / np.outer(spread, spread))[compared][:, compared]
    np.fill_diagonal(likeness, 0.0)
    law = draw.law.among(compared)

    def within_arms(codes: Integers) -> Floats:
        z = codes - law.probability(arm)
        return np.asarray(((z @ likeness) * z).sum(axis=-1))

    assignments = law.assignments(0, most_enumerated=_DRAWS, draws=_DRAWS)
    drawn = np.concatenate([within_arms(batch) for batch in assignments])
    return float(np.mean(drawn >= within_arms(law.codes) - 1e-9))


def _p_pulls(sums: EventSums, arm: int) -> float:
    """Among many clusters: Σ z r is 0 on average, and grows if an arm meets on the same items.

    It is a sum over pairs of clusters, so its variance is twice what their parts alone suggest.
    """
    cells = sums.cells
    equal = cells.plain[:, 0] / np.where(cells.items > 0, cells.totals[:, 0], 1.0)
    parts = sums.draw.centred[:, arm - 1] * (cells.pull[:, :, arm] @ equal)
    spread = np.sqrt(2 * parts @ parts)
    return float(special.ndtr(-parts.sum() / spread)) if spread > 1e-9 else 1.0


def _net(totals: Floats, weights: Floats) -> Floats:
    """Each batch's total, less what its weight and the mean of all batches predict."""
    return np.asarray(totals - weights * totals.sum() / weights.sum())
