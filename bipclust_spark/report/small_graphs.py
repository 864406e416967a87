"""The paper's figures of small graphs: its overview, and a counterexample to each rival."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bipclust_spark.report.document import Plot, Section, Table
from bipclust_spark.report.formats import number, percent
from bipclust_spark.report.plots import BASELINE, INK, SERIES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TEXTS = {
    "direct": (
        "Where direct clustering goes wrong",
        "The light units' edges are cut wherever they go, so the cut gives no reason to keep those "
        "of one item together.",
        "Weight cut",
    ),
    "dose-variance": (
        "Where dose variance goes wrong",
        "Two heavy units determine the doses. Joining them makes the middle item's dose ±1, but "
        "separates most other units from the one that determines their exposure.",
        "Dose overlap between clusters",
    ),
}
_CLUSTERINGS = {"best": "The clustering of least leak", "misled": "An optimum of the rival"}


def overview(example: Mapping[str, Any]) -> Section:
    """The section for `overview` in `tables.json`."""
    note = (
        "Units (circles) are treated, +1 and blue, or not, −1 and orange. An item (square) gets "
        "the weighted mean of its units' arms as its dose, written above it. A unit gets the "
        "weighted mean of its items' doses as its exposure, written below it. Clusters that keep "
        "the large entries of the fold inside bring each exposure close to the unit's own arm."
    )
    weights = np.array(example["weights"])
    plots = [
        Plot(f"Arms drawn by {by}", partial(_draw_experiment, weights, example[by]), 1.9, half=True)
        for by in ("unit", "cluster")
    ]
    names = [f"Unit {unit + 1}" for unit in range(len(weights))]
    rows = [
        [name, *(percent(share, 0) if share else "" for share in row)]
        for name, row in zip(names, example["fold"], strict=True)
    ]
    fold = Table(
        ["Exposure of", *names], rows, caption="The fold: each unit's share in each exposure"
    )
    return Section("The model", note, [*plots, fold], brief=False)


def counterexample(example: Mapping[str, Any]) -> Section:
    """The section for one entry of `counterexamples` in `tables.json`."""
    heading, explanation, cost = _TEXTS[example["design"]]
    weights = np.array(example["weights"])
    plots = [
        Plot(name, partial(_draw_graph, weights, example[key]["labels"]), 1.5, half=True)
        for key, name in _CLUSTERINGS.items()
    ]
    rows = [
        [name, number(example[key]["rival_cost"]), percent(example[key]["leak"])]
        for key, name in _CLUSTERINGS.items()
    ]
    note = f"{explanation} Circles are units, coloured by cluster, and squares are items."
    return Section(heading, note, [*plots, Table(["Clustering", cost, "Leak"], rows)], brief=False)


def _draw_experiment(weights: np.ndarray, draw: Mapping[str, Any], axes: Axes) -> None:
    _draw_graph(weights, [int(arm < 0) for arm in draw["arms"]], axes)
    for values, y in ((draw["exposures"], -0.28), (draw["doses"], 1.25)):
        for x, value in zip(_positions(len(values)), values, strict=True):
            axes.text(x, y, f"{value:+.2f}".replace("-", "−"), ha="center", va="center")
    axes.set_ylim(-0.4, 1.4)


def _draw_graph(weights: np.ndarray, labels: Sequence[int], axes: Axes) -> None:
    unit_x, item_x = map(_positions, weights.shape)
    for unit, item in np.argwhere(weights):
        axes.plot([unit_x[unit], item_x[item]], [0, 1], color=BASELINE, zorder=1)
        x = 0.6 * unit_x[unit] + 0.4 * item_x[item]
        label = {"ha": "center", "va": "center", "bbox": {"fc": "white", "lw": 0, "pad": 1}}
        axes.text(x, 0.4, str(weights[unit, item]), label, fontsize=8)
    axes.scatter(unit_x, np.zeros_like(unit_x), 170, [SERIES[label] for label in labels])
    axes.scatter(item_x, np.ones_like(item_x), 130, INK, marker="s")
    axes.set(xlim=(0, 1), ylim=(-0.15, 1.15))
    axes.set_axis_off()


def _positions(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) / count
