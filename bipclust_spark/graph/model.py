"""The paper's model of dose and exposure, and its leak, on arrays or on Spark columns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

# A NumPy array or a Spark column: formulas written for it serve both paths.
Values = TypeVar("Values", bound=Any)


@dataclass(frozen=True)
class Model:
    """Whether dose and exposure are weighted means (normalized) or weighted sums."""

    normalize_dose: bool = True
    normalize_exposure: bool = True

    def dose(self, weight: Values, item_total: Values) -> Values:
        """a[i,s] = w[i,s] / Σ_k w[k,s], or w[i,s] unnormalized."""
        return weight / item_total if self.normalize_dose else weight

    def exposure(self, weight: Values, unit_total: Values) -> Values:
        """b[i,s] = w[i,s] / Σ_t w[i,t], or w[i,s] unnormalized."""
        return weight / unit_total if self.normalize_exposure else weight


NORMALIZED = Model()


def shares(weights: sp.csr_array, model: Model = NORMALIZED) -> tuple[sp.csr_array, sp.csr_array]:
    """Return a (dose) and b (exposure), with the sparsity pattern of the positive `weights`."""
    unit, item, weight = rows_of(weights), weights.indices, weights.data.astype(np.float64)
    dose = model.dose(weight, np.bincount(item, weight)[item])
    exposure = model.exposure(weight, np.bincount(unit, weight)[unit])
    pattern = (item, weights.indptr)
    return (
        sp.csr_array((dose, *pattern), shape=weights.shape),
        sp.csr_array((exposure, *pattern), shape=weights.shape),
    )


def rows_of(matrix: sp.csr_array) -> np.ndarray:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def tie(dose: Values, exposure: Values, other_dose: Values, other_exposure: Values) -> Values:
    """What one item adds to C[i,j] + C[j,i], the leak of keeping two of its units apart."""
    return exposure * other_dose + dose * other_exposure


def link_shares(src: np.ndarray, dst: np.ndarray, weights: np.ndarray, nodes: int) -> sp.csr_array:
    """Dose and exposure of an ordinary graph, such that H is the weight of the links cut.

    Each link is an item with a share of √(w/2) at both its ends.
    """
    link = np.tile(np.arange(len(weights)), 2)
    share = np.tile(np.sqrt(weights / 2), 2)
    return sp.csr_array((share, (np.concatenate([src, dst]), link)), shape=(nodes, len(weights)))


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
