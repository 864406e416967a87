"""Random graphs, and the paper's quantities on them by their dense definitions."""

import numpy as np
import scipy.sparse as sp


def random_weights(units, items, seed, density=0.15):
    """Heavy-tailed weights, with one item that most units use and some units with no edge."""
    rng = np.random.default_rng(seed)
    linked = rng.random((units, items)) < density
    linked[:, 0] = rng.random(units) < 0.8
    linked[rng.random(units) < 0.05] = False
    return sp.csr_array(linked * rng.lognormal(size=(units, items)))


def planted(groups, size, seed, stray=0.1, degree=6):
    """Each unit draws its items from its own group's, save a few. Returns the groups too."""
    rng = np.random.default_rng(seed)
    truth = rng.permutation(np.repeat(np.arange(groups), size))
    unit, shelf = np.repeat(np.arange(len(truth)), degree), max(size // 2, 2)
    group = np.where(
        rng.random(len(unit)) < stray, rng.integers(groups, size=len(unit)), truth[unit]
    )
    item = group * shelf + rng.integers(shelf, size=len(unit))
    return sp.csr_array((np.ones(len(unit)), (unit, item))), truth


def fold_of(weights, dose=True, exposure=True):
    w = weights.toarray()
    a = w / np.maximum(w.sum(axis=0), 1e-300) if dose else w
    b = w / np.maximum(w.sum(axis=1, keepdims=True), 1e-300) if exposure else w
    return b @ a.T


def leaks_of(fold, labels):
    labels = np.asarray(labels)
    return (fold * (labels[:, None] != labels[None, :])).sum(axis=1)


def h_of(fold, labels):
    return leaks_of(fold, labels).sum()


def frame_of(spark, weights):
    """The edges as a log, whose unit u7 is row 7. A unit with no edge has a row of weight 0."""
    entries = weights.tocoo()
    rows = [*zip(entries.row, entries.col, entries.data, strict=True)]
    rows += [(unit, 0, 0) for unit in np.flatnonzero(np.diff(weights.indptr) == 0)]
    rows = [(f"u{unit}", f"i{item}", float(weight)) for unit, item, weight in rows]
    return spark.createDataFrame(rows, "unit string, item string, weight double")


def by_row(frame, column):
    """A column of a frame of units, in the order of the matrix."""
    found = {int(row["unit"][1:]): row[column] for row in frame.collect()}
    return np.array([found[unit] for unit in range(len(found))])
