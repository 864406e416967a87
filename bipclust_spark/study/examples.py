"""Small graphs that illustrate the paper.

The overview follows its Figure 1, from arms to doses, exposures and the fold. The two
counterexamples, on each of which a rival objective goes wrong, follow its Appendix C.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from bipclust_spark.graph.model import shares, unit_leaks

_OVERVIEW_WEIGHTS = np.array(
    [[2, 0, 0, 0], [1, 1, 0, 0], [0, 3, 1, 0], [0, 0, 3, 0], [0, 0, 1, 1], [0, 0, 0, 2]]
)
_OVERVIEW_ARMS = {"unit": [1, -1, 1, -1, 1, -1], "cluster": [1, 1, 1, -1, -1, -1]}


def overview() -> dict[str, Any]:
    """The graph and its fold, and what follows from a draw by unit and a draw by cluster."""
    a, b = (share.toarray() for share in shares(sp.csr_array(_OVERVIEW_WEIGHTS)))
    fold = b @ a.T
    draws = {
        name: {"arms": z, "doses": (z @ a).tolist(), "exposures": (fold @ z).tolist()}
        for name, z in _OVERVIEW_ARMS.items()
    }
    return {"weights": _OVERVIEW_WEIGHTS.tolist(), "fold": fold.tolist(), **draws}


class Counterexample(NamedTuple):
    """`best` has the least leak. `misled` is optimal for the rival, and leaks more."""

    weights: np.ndarray
    best: np.ndarray
    misled: np.ndarray


COUNTEREXAMPLES = {
    # Each item goes with its two heavy units, which fills their cluster. The light units' edges
    # are cut wherever they go, so the cut gives no reason to keep those of one item together.
    "direct": Counterexample(
        weights=np.array([[2, 0], [2, 0], [1, 0], [1, 0], [0, 1], [0, 1], [0, 2], [0, 2]]),
        best=np.array([0, 0, 1, 1, 2, 2, 3, 3]),
        misled=np.array([0, 0, 1, 2, 1, 2, 3, 3]),
    ),
    # Two heavy units determine nearly all of three doses. Joining them makes the middle dose ±1,
    # but separates five light units from the heavy one that determines their exposure.
    "dose-variance": Counterexample(
        weights=np.array([*[[1, 0, 0]] * 4, [36, 36, 0], [0, 36, 36], *[[0, 0, 1]] * 4]),
        best=np.array([0, 0, 0, 0, 0, 1, 1, 1, 1, 1]),
        misled=np.array([1, 0, 0, 0, 0, 0, 1, 1, 1, 1]),
    ),
}


def rival_cost(rival: str, weights: np.ndarray, labels: np.ndarray) -> float:
    """What the rival minimizes: the weight cut, or the dose overlap of Equation (5)."""
    if rival == "direct":
        by_cluster = np.eye(labels.max() + 1)[labels].T @ weights
        return float(weights.sum() - by_cluster.max(axis=0).sum())
    dose_weights, _ = shares(sp.csr_array(weights))
    return float(unit_leaks(dose_weights, dose_weights, labels).sum())


def counterexamples() -> list[dict[str, Any]]:
    """Both graphs, each with its two clusterings and their scores, ready for JSON."""
    return [
        {
            "design": rival,
            "weights": weights.tolist(),
            "best": _scores(rival, weights, best),
            "misled": _scores(rival, weights, misled),
        }
        for rival, (weights, best, misled) in COUNTEREXAMPLES.items()
    ]


def _scores(rival: str, weights: np.ndarray, labels: np.ndarray) -> dict[str, Any]:
    return {
        "labels": labels.tolist(),
        "leak": float(unit_leaks(*shares(sp.csr_array(weights)), labels).mean()),
        "rival_cost": rival_cost(rival, weights, labels),
    }
