"""Agreement with the published output of Kolesár's R package dfadjust.

Its vignette simulates 1,000 outcomes in 11 unequal clusters, treats 3 of them, and prints the CR2
standard error and the Bell-McCaffrey degrees of freedom. The outcomes are R's `set.seed(7)` and
`rnorm(1000)`, which are drawn again here.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bipclust_spark as bc


def rnorm(seed, count):
    """R's default normal numbers: the Mersenne Twister, and inversion of two uniforms each."""
    words = [seed]
    for _ in range(51 + 624):  # R seeds by a congruential generator, and skips its first 51 values.
        words.append((69069 * words[-1] + 1) % 2**32)
    twister = np.random.MT19937()
    state = {"key": np.array(words[-624:], np.uint32), "pos": 624}
    twister.state = {"bit_generator": "MT19937", "state": state}
    coarse, fine = twister.random_raw((count, 2)).T / 2**32
    return special.ndtri((np.floor(2**27 * coarse) + fine) / 2**27)


def test_analyze_gives_the_figures_of_the_vignette(spark):
    cluster = np.repeat(np.arange(11), [50] * 10 + [500])
    units = pd.DataFrame({"unit": range(1000), "cluster": cluster, "y": rnorm(7, 1000)})
    units["arm"] = np.where(cluster < 3, "treatment", "control")

    analysis = bc.analyze(units[["unit", "cluster", "arm"]], units[["unit", "y"]], metric="y")

    [row] = [row for row in analysis.summary["results"] if row["estimator"] == "dim"]
    figures = [row["estimate"], row["std_error"], row["p_value"]]
    assert figures == pytest.approx([0.1778, 0.0621, 0.0731], abs=0.00005)
    assert row["df"] == pytest.approx(2.70, abs=0.005)
