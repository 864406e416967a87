"""The statistics by their definitions, on units and with matrices as large as the data."""

import numpy as np


def cr2(regressors, y, labels, contrast):
    """The estimate, its CR2 standard error and its Bell-McCaffrey degrees of freedom."""
    solve = np.linalg.pinv(regressors)
    annihilator = np.eye(len(y)) - regressors @ solve
    columns = []
    for cluster in np.unique(labels):
        own = labels == cluster
        values, vectors = np.linalg.eigh(annihilator[np.ix_(own, own)])
        root = vectors[:, values > 1e-9] / values[values > 1e-9] ** 0.25
        columns.append(annihilator[:, own] @ root @ root.T @ (contrast @ solve)[own])
    g = np.transpose(columns)
    eigenvalues = np.linalg.eigvalsh(g.T @ g)
    df = eigenvalues.sum() ** 2 / np.sum(eigenvalues**2)
    return contrast @ solve @ y, np.linalg.norm(y @ g), df


def uneven_labels(rng, clusters):
    return np.repeat(np.arange(clusters), rng.integers(1, 12, clusters))
