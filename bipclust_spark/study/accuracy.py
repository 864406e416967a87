"""Bias, standard deviation and RMSE from simulated errors, with bootstrap intervals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from bipclust_spark.study.simulation import Run

MEASURES = ("bias", "sd", "rmse")
_RESAMPLES = 500


def measures(errors: np.ndarray) -> np.ndarray:
    """The three `MEASURES` of errors that have a row for each graph and a column for each draw.

    The bias is each graph's own, without its sign, so that graphs cannot cancel each other.
    """
    bias = np.abs(errors.mean(axis=1)).mean()
    return np.array([bias, np.sqrt(errors.var(axis=1).mean()), np.sqrt(np.mean(errors**2))])


def accuracy(runs: Sequence[Run], baseline: Sequence[Run] | None = None) -> dict[str, Any]:
    """Each measure relative to the true effect, and as a ratio to the bias of `baseline`.

    There is one run for each graph. Sums over the graphs are divided, not each graph's figures,
    since a graph whose true effect happens to be near zero would outweigh all the others.
    """
    own, effects = _resampled(runs)
    scales = {"": effects}
    if baseline:
        scales["_ratio"] = _resampled(baseline)[0][:, 0]
    row: dict[str, Any] = {}
    for suffix, scale in scales.items():
        for measure, values in zip(MEASURES, own.T / scale, strict=True):
            row[measure + suffix] = float(values[0])
            row[f"{measure}{suffix}_ci"] = np.percentile(values[1:], [2.5, 97.5]).tolist()
    return row


def _resampled(runs: Sequence[Run]) -> tuple[np.ndarray, np.ndarray]:
    """The measures and the size of the effect: as seen, then with graphs and draws resampled.

    The seed is fixed so that all designs see the same resamples, which pairs their ratios.
    """
    errors = np.array([run.errors for run in runs])
    effects = np.abs([run.effect for run in runs])
    graphs, draws = errors.shape
    rng = np.random.default_rng(0)
    values, sizes = [measures(errors)], [effects.mean()]
    for _ in range(_RESAMPLES):
        chosen = rng.integers(graphs, size=graphs)
        values.append(measures(errors[chosen[:, None], rng.integers(draws, size=errors.shape)]))
        sizes.append(effects[chosen].mean())
    return np.array(values), np.array(sizes)
