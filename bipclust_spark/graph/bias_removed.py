"""The share of a unit-randomized test's bias that clusters remove, and the noise that they cost.

The metric adds up over the rows of a period, and each row suffers alike from the treated share of
its item. If cluster c has the weight n[c,s] of item s, then the effect of cluster d's arm on the
outcomes of cluster c is in proportion to

    B[c,d] = Σ_s n[c,s] n[d,s] / n[s]

which is the paper's fold with a normalized dose and a summed exposure, merged by cluster. The
difference in means recovers the part of ΣB that the draw of the arms does not average away.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from pyspark.sql import functions as F

from bipclust_spark.graph.cells import WeightCells
from bipclust_spark.graph.edges import Edges
from bipclust_spark.graph.exact_sum import exact_sum
from bipclust_spark.graph.model import Model, Values, merged_rows, rows_of

_NEGLIGIBLE = 1e-9


class BiasSums(NamedTuple):
    """All that the figures need of one period. The arrays have an entry for each cluster."""

    sizes: np.ndarray  # assigned units, active or not
    outcomes: np.ndarray  # Σ_s n[c,s]
    influence: np.ndarray  # Σ_d B[c,d]
    inside: np.ndarray  # B[c,c]
    strata: np.ndarray
    inside_strata: np.ndarray  # for each stratum, Σ B[c,d] over the clusters c and d in it
    inside_units: float  # the trace of B if each unit were a cluster
    outcome_squares: float  # the sum of the squares of the units' outcomes


class Figures(NamedTuple):
    """What clusters do to the difference in means, against randomizing the same units singly.

    `bias_removed` is None if no item is shared, which leaves no bias to remove. Clusters that are
    far more active than others remove bias even if all use the same items; that part of it is
    `from_uneven_activity`. `noise_ratio` is the ratio of the standard errors, and None if all
    units have the same outcome. `largest_over_mean` compares the clusters' numbers of units.
    """

    bias_removed: float | None
    from_uneven_activity: float
    noise_ratio: float | None
    largest_over_mean: float


def figures(totals: BiasSums) -> Figures:
    """The figures under complete randomization within the strata.

    With arms z = ±1, a cluster's share p of ΣB and its share m of the units, the difference in
    means recovers (z'Bz − (m'z)(p'z)) / (1 − (m'z)²) of the spillover. Here both parts of that
    ratio are replaced by their expectations, which is exact if the clusters are equal in size or
    share no item.
    """
    strata, whole, units = totals.strata, totals.influence.sum(), totals.sizes.sum()
    counts = np.bincount(strata)

    def over_draws(diagonal: np.ndarray, by_stratum: np.ndarray) -> float:
        """E z'Mz, from the diagonal of M and the sum of its block for each stratum."""
        centred = counts * np.bincount(strata, diagonal) - by_stratum
        return float((centred / np.maximum(counts - 1, 1)).sum())

    def covariance(one: np.ndarray, other: np.ndarray) -> float:
        return over_draws(one * other, np.bincount(strata, one) * np.bincount(strata, other))

    size, share = totals.sizes / units, totals.influence / whole

    def recovered(inside: float) -> float:
        return (inside - covariance(size, share)) / (1 - covariance(size, size))

    by_unit = totals.inside_units / whole
    by_cluster = recovered(over_draws(totals.inside, totals.inside_strata) / whole)
    removed = float((by_cluster - by_unit) / (1 - by_unit)) if 1 - by_unit > _NEGLIGIBLE else None

    residual = totals.outcomes - size * totals.outcomes.sum()
    spread = totals.outcome_squares - totals.outcomes.sum() ** 2 / units
    noise = None
    if spread > _NEGLIGIBLE * totals.outcome_squares:
        noise = math.sqrt(max(covariance(residual, residual), 0) * (units - 1) / units / spread)
    uneven = max(recovered(covariance(share, share)), 0.0)
    return Figures(removed, uneven, noise, float(size.max() * len(size)))


def _effect(model: Model, weight: Values, source: Values, item_total: Values) -> Values:
    """What the weight `source` of an item adds to B, in the row of those who have its `weight`."""
    return weight * model.dose_weight(source, item_total)


def totals_of(
    weights: sp.csr_array,
    labels: np.ndarray,
    sizes: np.ndarray,
    strata: np.ndarray | None,
    model: Model,
) -> BiasSums:
    """The totals of a unit × item matrix. `sizes` also counts the units that it lacks."""
    strata = np.zeros(len(sizes), int) if strata is None else strata
    weight, unit, item = weights.data / weights.data.max(), rows_of(weights), weights.indices
    item_total, cluster = np.bincount(item, weight, weights.shape[1]), labels[unit]
    scaled = sp.csr_array((weight, item, weights.indptr), weights.shape)

    def inside(group: np.ndarray, groups: int) -> np.ndarray:
        cells = merged_rows(scaled, group, groups)
        own = _effect(model, cells.data, cells.data, item_total[cells.indices])
        return np.bincount(rows_of(cells), own, groups)

    total = item_total[item]
    return BiasSums(
        sizes,
        np.bincount(cluster, weight, len(sizes)),
        np.bincount(cluster, _effect(model, weight, total, total), len(sizes)),
        inside(labels, len(sizes)),
        strata,
        inside(strata[labels], strata.max() + 1),
        float(_effect(model, weight, weight, total).sum()),
        float((np.bincount(unit, weight) ** 2).sum()),
    )


def totals_on_spark(
    edges: Edges, cells: WeightCells, sizes: np.ndarray, strata: np.ndarray | None, model: Model
) -> BiasSums:
    """As `totals_of`, from the `cells` of these `edges`."""
    strata = np.zeros(len(sizes), int) if strata is None else strata
    weight, total = F.col("weight"), F.col("total")
    outcomes, influence, inside, inside_units = cells.by_cluster(
        len(sizes),
        weight,
        _effect(model, weight, total, total),
        _effect(model, weight, weight, total),
        _effect(model, F.col("squares"), F.lit(1.0), total),
    )
    inside_strata = np.array([influence.sum()])
    if strata.any():
        merged = _by_stratum(cells, strata)
        (inside_strata,) = merged.by_cluster(
            strata.max() + 1, _effect(model, weight, weight, total)
        )
    sum_of_squares = exact_sum(F.col("total") ** 2, edges.edge_count**2, 2.0**-40)
    squares = float(cells.units.agg(sum_of_squares).collect()[0][0])
    return BiasSums(
        sizes, outcomes, influence, inside, strata, inside_strata, inside_units.sum(), squares
    )


def _by_stratum(cells: WeightCells, strata: np.ndarray) -> WeightCells:
    """The cells if each stratum were one cluster."""
    stratum_of = cells.frame.sparkSession.createDataFrame(
        list(enumerate(strata.tolist())), "cluster int, stratum int"
    )
    frame = (
        cells.frame.join(F.broadcast(stratum_of), "cluster")
        .groupBy("item", "total", "stratum")
        .agg(exact_sum(F.col("weight"), cells.largest).alias("weight"))
    )
    return replace(cells, frame=frame.withColumnRenamed("stratum", "cluster"))
