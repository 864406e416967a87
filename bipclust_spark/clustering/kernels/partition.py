"""Cluster a graph that is in memory, with no JVM."""

from __future__ import annotations

import numbers
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from bipclust_spark.clustering.kernels.search import EFFORTS, search
from bipclust_spark.errors import InputError
from bipclust_spark.graph.model import shares


class SparseMatrix(Protocol):
    """Any of SciPy's sparse arrays and matrices. SciPy itself ships no type annotations."""

    def tocsr(self) -> Any: ...


def partition(
    weights: SparseMatrix | ArrayLike,
    clusters: int,
    effort: str = "default",
    seed: int = 0,
    *,
    max_ratio: float = 1.1,
) -> NDArray[np.int64]:
    """Split the units of a bipartite graph into balanced clusters that minimize the leak.

    The objective is the paper's H (Lemma 3.2). This runs in memory and does not import Spark. The
    first call compiles the search, which takes some seconds. The result depends on the seed, but
    not on the number of cores.

    Args:
        weights: A matrix, sparse or dense, with a row for each unit and a column for each item.
            Repeated entries of a pair add up. A sum that is not positive is no edge.
        clusters: The number of clusters, from 2 to the number of units.
        effort: How long to search: `"fast"`, `"default"` or `"best"`.
        seed: The source of every random choice.
        max_ratio: The largest cluster is at most this many times the smallest, or one unit larger
            where that is impossible.

    Returns:
        The cluster of each row, from 0 to `clusters` - 1.

    Raises:
        InputError: If an argument is out of range, or a weight is not finite.

    Examples:
        Units 0 and 2 share one item, and units 1 and 3 share another.

        >>> import scipy.sparse as sp
        >>> from bipclust_spark import partition
        >>> weights = sp.csr_array([[1, 0], [0, 2], [3, 0], [0, 1]])
        >>> labels = partition(weights, clusters=2).tolist()
        >>> labels[0] == labels[2] != labels[1] == labels[3]
        True
    """
    check_search(clusters, effort, seed, max_ratio)
    a, b = shares(checked_weights(weights))
    return search(a, b, int(clusters), effort=effort, seed=int(seed), max_ratio=max_ratio)


def check_search(clusters: int, effort: str, seed: int, max_ratio: float) -> None:
    """Refuse the arguments that are invalid for every graph."""
    if effort not in EFFORTS:
        raise InputError(f"effort is {effort!r}, but must be one of {', '.join(EFFORTS)}.")
    for name, value in (("clusters", clusters), ("seed", seed)):
        if not isinstance(value, numbers.Integral):
            raise InputError(f"{name} is {value!r}, but must be a whole number.")
    if not (isinstance(max_ratio, numbers.Real) and 1 <= max_ratio < np.inf):
        raise InputError(f"max_ratio is {max_ratio!r}, but must be a number of at least 1.")


def checked_weights(weights: Any) -> sp.csr_array:
    """A CSR copy with one positive entry for each edge, scaled so that the largest is 1."""
    if np.ndim(weights) != 2:
        raise InputError("weights must be a matrix with a row per unit and a column per item.")
    edges = sp.csr_array(
        weights.astype(np.float64) if sp.issparse(weights) else weights, dtype=float
    )
    edges.sum_duplicates()
    if not np.isfinite(edges.data).all():
        raise InputError(
            f"weights holds {edges.data[~np.isfinite(edges.data)][0]}, which is not finite."
        )
    edges.data = np.maximum(edges.data, 0) / edges.data.max(initial=np.finfo(float).tiny)
    edges.eliminate_zeros()
    return edges
