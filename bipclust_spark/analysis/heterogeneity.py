"""A randomization test of whether several estimates from the same clusters share one effect."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bipclust_spark.analysis.cluster_sums import Floats
from bipclust_spark.analysis.fisher import NullDistribution


def p_common_effect(
    nulls: Sequence[NullDistribution], scales: Sequence[float] | None = None
) -> float | None:
    """Test that the effects behind `nulls`, each divided by its scale, are all the same.

    The distributions must come from the same redraws, which carries over all that the estimates
    have in common through their clusters. The statistic is like Cochran's Q: the squared distances
    from the precision-weighted mean, each over its variance. The common effect is estimated and
    taken out before the arms are drawn again, so the test is close to exact, but not exact.

    The result is None if there are not two estimates, or if they have no noise.
    """
    if len(nulls) < 2:
        return None
    scale = np.ones(len(nulls)) if scales is None else np.array(scales)
    estimates = np.array([null.estimate for null in nulls]) / scale

    def redrawn(effects: Floats) -> Floats:
        """Estimates × redraws, with these effects taken out. An empty arm shows no difference."""
        rows = [
            (null.differences - effect * null.slopes) / null.observed_slope
            for null, effect in zip(nulls, effects * scale, strict=True)
        ]
        return np.nan_to_num(rows) / scale[:, None]

    common = _weights(redrawn(estimates)) @ estimates
    draws = redrawn(np.full(len(nulls), common))
    rounding = max(null.tolerance / abs(each) for null, each in zip(nulls, scale, strict=True))
    # The observed estimates go through the same steps as the redraws, in the last column.
    both = np.column_stack([draws, estimates - common])
    distances = both - _weights(draws) @ both
    if np.abs(distances).max() <= rounding:
        return None
    statistics = _weights(distances[:, :-1]) @ distances**2
    return float(np.mean(statistics[:-1] >= statistics[-1] * (1 - 1e-7)))


def _weights(draws: Floats) -> Floats:
    """One over each row's mean square, scaled to a sum of 1."""
    variances = np.mean(draws**2, axis=1)
    precisions = 1 / np.maximum(variances / (variances.max() or 1.0), 1e-12)
    return np.asarray(precisions / precisions.sum())
