"""The designs that the paper compares its own with.

The two balanced ones are other shares for the search that minimizes the leak, so all three get
the same effort. Each returns labels from 0; the other two decide their own number of clusters.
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
    """Maximize Tr Var(d), that is Σ_c Σ_s A[s,c]²: the dose stands in for the exposure too."""
    dose, _ = shares(weights)
    return search(dose, dose, clusters, effort=effort, seed=seed, max_ratio=max_ratio)


def direct(
    weights: sp.csr_array, clusters: int, *, effort: str, seed: int, max_ratio: float
) -> np.ndarray:
    """Cut the least weight between units and items. Items take no room in a cluster."""
    pins = edge_pins(weights)
    sizes = np.repeat([1, 0], weights.shape)
    nodes = search(pins, pins, clusters, effort=effort, seed=seed, max_ratio=max_ratio, sizes=sizes)
    return nodes[: weights.shape[0]]


def unit_level(
    weights: sp.csr_array, clusters: int, *, effort: str, seed: int, max_ratio: float
) -> np.ndarray:
    """Every unit is a cluster."""
    return np.arange(weights.shape[0])


def edge_pins(weights: sp.csr_array) -> sp.csr_array:
    """Shares whose H is the weight cut. Rows are the units, then the items; columns are edges."""
    units, items = weights.shape
    return link_shares(rows_of(weights), units + weights.indices, weights.data, units + items)


RIVALS: dict[str, Callable[..., np.ndarray]] = {
    "dose-variance": dose_variance,
    "direct": direct,
    "exposure-design": exposure_design,
    "unit": unit_level,
}
