"""What interference does to the difference in means, by the paper's three lemmas."""

from __future__ import annotations


def bias_factor(leak: float, clusters: int) -> float:
    """2 leak K / (K - 1). Exact for clusters of equal size.

    Times γ, it is the total effect less the expected difference in means under Y = α + βZ + γe.
    Times L, it bounds that gap for outcomes that are L-Lipschitz in the exposure.
    """
    return 2 * leak * clusters / (clusters - 1)


def delta_bound(leak: float, clusters: int, delta: float, bound: float) -> float:
    """The most bias if exposure within `delta` of pure has no effect, and else at most `bound`."""
    return bias_factor(leak, clusters) * bound / delta
