"""Cluster a graph that is in memory, with no JVM."""

from __future__ import annotations

import numbers

import numpy as np
import scipy.sparse as sp

from bipclust_spark.clustering.kernels.search import EFFORTS, search
from bipclust_spark.errors import InputError
from bipclust_spark.graph.model import shares


def partition(
    weights: sp.sparray | sp.spmatrix,
    clusters: int,
    effort: str = "default",
    seed: int = 0,
    *,
    max_ratio: float = 1.1,
) -> np.ndarray:
    """Give each row of a unit × item matrix a cluster from 0, so that the leak is least.

    Entries of one pair add up, and a sum that is not positive is no edge. The largest cluster is
    at most `max_ratio` times the smallest, or one unit larger where that is impossible. `effort`
    is "fast", "default" or "best". The result does not depend on the number of cores.
    """
    check_search(clusters, effort, seed, max_ratio)
    dose, exposure = shares(checked_weights(weights))
    return search(dose, exposure, int(clusters), effort=effort, seed=int(seed), max_ratio=max_ratio)


def check_search(clusters: int, effort: str, seed: int, max_ratio: float) -> None:
    """Refuse arguments that no graph could make sense of."""
    if effort not in EFFORTS:
        raise InputError(f"effort is {effort!r}, but must be one of {', '.join(EFFORTS)}.")
    for name, value in (("clusters", clusters), ("seed", seed)):
        if not isinstance(value, numbers.Integral):
            raise InputError(f"{name} is {value!r}, but must be a whole number.")
    if not (isinstance(max_ratio, numbers.Real) and 1 <= max_ratio < np.inf):
        raise InputError(f"max_ratio is {max_ratio!r}, but must be a number of at least 1.")


def checked_weights(weights: sp.sparray | sp.spmatrix) -> sp.csr_array:
    """A copy with one positive entry an edge."""
    if np.ndim(weights) != 2:
        raise InputError("weights must be a matrix with a row a unit and a column an item.")
    edges = sp.csr_array(
        weights.astype(np.float64) if sp.issparse(weights) else weights, dtype=float
    )
    edges.sum_duplicates()
    if not np.isfinite(edges.data).all():
        raise InputError(
            f"weights holds {edges.data[~np.isfinite(edges.data)][0]}, no finite number."
        )
    edges.data = np.maximum(edges.data, 0) / edges.data.max(initial=np.finfo(float).tiny)
    edges.eliminate_zeros()
    return edges
