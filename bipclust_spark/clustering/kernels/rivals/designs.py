"""The rival designs, under the names that `--method` gives them.

The two balanced designs run the same search as the paper's design, on other shares, so all three
get the same effort. The other two choose their own number of clusters. Each returns labels from 0.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from bipclust_spark.clustering.kernels.rivals.exposure_design import exposure_design
from bipclust_spark.clustering.kernels.search import search
from bipclust_spark.graph.model import link_shares, rows_of, shares


def dose_variance(
    weights: sp.csr_array, clusters: int, *, effort: str, seed: int, max_ratio: float
) -> np.ndarray:
    """Maximize Tr Var(d). By Equation (5), that is to minimize H with a in place of b."""
    a, _ = shares(weights)
    return search(a, a, clusters, effort=effort, seed=seed, max_ratio=max_ratio)


def direct(
    weights: sp.csr_array, clusters: int, *, effort: str, seed: int, max_ratio: float
) -> np.ndarray:
    """Partition the bipartite graph itself, cutting the least weight (Section 3.1).

    Items are clustered along with the units, but do not count toward the balance.
    """
    cut = cut_shares(weights)
    sizes = np.repeat([1, 0], weights.shape)
    nodes = search(cut, cut, clusters, effort=effort, seed=seed, max_ratio=max_ratio, sizes=sizes)
    return nodes[: weights.shape[0]]


def unit_level(
    weights: sp.csr_array, clusters: int, *, effort: str, seed: int, max_ratio: float
) -> np.ndarray:
    """Every unit is a cluster."""
    return np.arange(weights.shape[0])


def cut_shares(weights: sp.csr_array) -> sp.csr_array:
    """Shares whose H is the weight of the bipartite edges that are cut.

    The rows are the units and then the items. The columns are the edges.
    """
    units, items = weights.shape
    return link_shares(rows_of(weights), units + weights.indices, weights.data, units + items)


RIVALS: dict[str, Callable[..., np.ndarray]] = {
    "dose-variance": dose_variance,
    "direct": direct,
    "exposure-design": exposure_design,
    "unit": unit_level,
}
