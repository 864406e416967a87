"""Small logs for tests of commands, and the leak by its definition."""

import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd

G = [("u1", "A", 1), ("u2", "A", 1), ("u3", "B", 1), ("u4", "B", 1)]


def neighbourhoods(units=120, groups=6, seed=0):
    """Each unit uses five items, mostly those of its own group."""
    random = np.random.default_rng(seed)
    return [
        (f"u{unit}", f"i{group}-{random.integers(8)}", int(random.integers(1, 5)))
        for unit in range(units)
        for group in np.where(
            random.random(5) < 0.85, unit % groups, random.integers(groups, size=5)
        )
    ]


def write_csv(path, rows, header=("unit", "item", "weight")):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with open(path, "w", newline="") as file:
        csv.writer(file).writerows([header, *rows])
    return str(path)


def stored(folder):
    """The summary of a design, and its assignment indexed by unit."""
    summary = json.loads(Path(folder, "design.json").read_text())
    return summary, pd.read_parquet(Path(folder, "assignment")).set_index("unit").sort_index()


def groups(assignment):
    return sorted(sorted(members.index) for _, members in assignment.groupby("cluster"))


def dense_fold(rows, dose=True, exposure=True):
    table = pd.DataFrame(rows, columns=["unit", "item", "weight"])
    weights = table.groupby(["unit", "item"])["weight"].sum().unstack(fill_value=0).clip(lower=0)
    a = weights / weights.sum() if dose else weights
    b = weights.div(weights.sum(axis=1), axis=0) if exposure else weights
    return b.fillna(0) @ a.fillna(0).T


def unit_leaks(rows, clusters, **model):
    fold = dense_fold(rows, **model)
    labels = clusters[fold.index].to_numpy()
    leaks = (fold * (labels[:, None] != labels)).sum(axis=1)
    return leaks.reindex(clusters.index, fill_value=0.0)


def snapshot(folder):
    """Every file's bytes and time, to show that nothing changed."""
    files = (file for file in Path(folder).rglob("*") if file.is_file())
    return {file: (file.read_bytes(), file.stat().st_mtime_ns) for file in files}
