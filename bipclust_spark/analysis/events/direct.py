"""The sums behind the direct effect β, in which busy units count for less if that does no harm.

The total effect needs the mean of β over the views. Weights that favour light units have less
noise (see `units`), and estimate the same β unless busy units respond differently. So the two
weightings are compared, as in Hausman's test, and the weights fade as the evidence against them
grows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from bipclust_spark.analysis.cluster_sums import Floats
from bipclust_spark.analysis.events.cells import class_means
from bipclust_spark.analysis.events.sums import EventSums
from bipclust_spark.randomization.law import Integers

# The weights begin to fade when the two weightings differ by this many standard errors.
_FADING = 1.5
# The error allows for the difference that remains. That is taken to be at least as if β changed by
# this share of itself each time that a unit's views grow by a factor of e.
_ACTIVITY_STEP = 0.05


class Direct(NamedTuple):
    sums: Floats  # Batches × (parameters, outcomes).
    allowance: Floats  # For each treatment, the standard deviation of β's bias from the weights.


def direct_sums(sums: EventSums, classes: Integers, columns: list[int], mix: Floats) -> Direct:
    """The sums over each batch's own views. The arguments are as in `Equations`."""
    cells, draw, count = sums.cells, sums.draw, sums.draw.treatments
    one, _, r, y = np.split(cells.own, [1, 1 + count, 1 + 2 * count], axis=2)
    plain = _centred(sums, np.dstack([one, r]), y.sum(axis=1), classes, columns)
    weighted = _centred(sums, cells.weighted, sums.net_outcomes, classes, columns)

    multipliers = draw.against_control()[draw.law.strata, draw.law.arms]
    solve = np.linalg.pinv(multipliers.T @ weighted[:, :count]) @ multipliers.T
    outcome, change = weighted[:, -len(columns) :] @ mix, plain - weighted
    effects = solve @ outcome
    gaps = change[:, -len(columns) :] @ mix - change[:, :count] @ effects
    scaled = gaps / (np.abs(outcome).max() or 1.0)
    p_value = min(draw.p_value(scaled, arm) for arm in range(1, count + 1))
    kept = (_FADING / max(-special.ndtri(p_value / 2), _FADING)) ** 2
    gap = np.maximum(np.abs(solve @ gaps), np.abs(_ACTIVITY_STEP * sums.activity_gap * effects))
    return Direct(plain - kept * change, kept * gap)


def _centred(
    sums: EventSums, own: Floats, outcomes: Floats, classes: Integers, columns: list[int]
) -> Floats:
    """Each variable less its mean in the item's class, which stands for α[b].

    The weights are scaled to add up to the views.

    `own` is batches × classes × (1, each r), and `outcomes` is batches × columns.
    """
    count, by_class = sums.draw.treatments, own[:, :, 0]
    weight = by_class.sum(axis=1)[:, None]
    _, z, r, y = np.split(class_means(sums.cells.plain), [1, 1 + count, 1 + 2 * count], axis=1)
    arms = weight * sums.draw.centred - by_class @ z
    exposures = (own[:, :, 1:] - by_class[:, :, None] * r)[:, classes].reshape(len(weight), -1)
    totals = np.hstack([arms, exposures, (outcomes - by_class @ y)[:, columns]])
    return (
        np.asarray(totals - weight * totals.sum(axis=0) / weight.sum())
        * sums.views.sum()
        / weight.sum()
    )
