"""The leak of a clustering, exact and in time linear in the edges."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from bipclust_spark.kernels.shares import Values, rows_of


def edge_leak(exposure: Values, item_dose: Values, own_dose: Values) -> Values:
    """b[i,s] (Σ_j a[j,s] - A[s,c]): what other clusters than c set of i's exposure through s."""
    return exposure * (item_dose - own_dose)


def unit_leaks(dose: sp.csr_array, exposure: sp.csr_array, labels: np.ndarray) -> np.ndarray:
    """Σ_j C[i,j] over the units j outside i's cluster, for every unit i. Their sum is H."""
    unit, item = rows_of(dose), dose.indices
    _, cell = np.unique(
        item.astype(np.int64) * (labels.max() + 1) + labels[unit], return_inverse=True
    )
    item_dose, own_dose = np.bincount(item, dose.data)[item], np.bincount(cell, dose.data)[cell]
    leaks = np.bincount(unit, edge_leak(exposure.data, item_dose, own_dose), len(labels))
    return np.maximum(leaks, 0.0)


def random_cluster_leak(unit_randomized: float, sizes: np.ndarray) -> float:
    """The expected leak when units are dealt at random into clusters of these sizes."""
    counts = np.asarray(sizes, np.float64)
    units = counts.sum()
    together = (counts * (counts - 1)).sum() / max(units * (units - 1), 1)
    return float(unit_randomized * (1 - together))
