"""Bias, standard deviation and RMSE from simulated errors, with bootstrap intervals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from bipclust_spark.study.simulation import Run

MEASURES = ("bias", "sd", "rmse")
_RESAMPLES = 500


def measures(errors: np.ndarray) -> np.ndarray:
    """The three `MEASURES` of errors whose last two axes are the graphs and the draws.

    The bias is the mean of each graph's absolute bias, so that those of two graphs cannot cancel.
    """
    bias, variance = errors.mean(axis=-1), errors.var(axis=-1)
    spreads = np.sqrt([variance.mean(axis=-1), (bias**2 + variance).mean(axis=-1)])
    return np.array([np.abs(bias).mean(axis=-1), *spreads])


def accuracy(runs: Sequence[Run], baseline: Sequence[Run] | None = None) -> dict[str, Any]:
    """Each measure relative to the true effect, and as a ratio to the bias of `baseline`.

    There is one run for each graph. The result is a ratio of means over the graphs. In a mean of
    ratios, a graph whose true effect happens to be near zero would outweigh all the others.
    """
    own, effects = _resampled(runs)
    scales = {"": effects}
    if baseline:
        scales["_ratio"] = _resampled(baseline)[0][0]
    row: dict[str, Any] = {}
    for suffix, scale in scales.items():
        for measure, values in zip(MEASURES, own / scale, strict=True):
            row[measure + suffix] = float(values[0])
            row[f"{measure}{suffix}_ci"] = np.percentile(values[1:], [2.5, 97.5]).tolist()
    return row


def _resampled(runs: Sequence[Run]) -> tuple[np.ndarray, np.ndarray]:
    """The measures and the absolute effect: first as observed, then in each bootstrap resample.

    Both graphs and draws are resampled. The seed is fixed, so that all designs get the same
    resamples and their ratios are paired.
    """
    errors = np.array([run.errors for run in runs])
    effects = np.abs([run.effect for run in runs])
    graphs, draws = errors.shape
    rng = np.random.default_rng(0)
    graph = rng.integers(graphs, size=(1 + _RESAMPLES, graphs))
    draw = rng.integers(draws, size=(1 + _RESAMPLES, graphs, draws))
    graph[0], draw[0] = np.arange(graphs), np.arange(draws)
    return measures(errors[graph[..., None], draw]), effects[graph].mean(axis=1)
