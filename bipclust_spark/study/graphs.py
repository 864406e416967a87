"""The paper's random graphs, each with the classes that it was drawn from."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp


class Planted(NamedTuple):
    """Unit × item weights, and each unit's latent class: the paper's "true clusters"."""

    weights: sp.csr_array
    classes: np.ndarray


def random_classes(count: int, classes: int, rng: np.random.Generator) -> np.ndarray:
    """Equal classes in random order, so that no search can profit from the order of the rows."""
    return rng.permutation(count) % classes


def block_model(
    across: float,
    rng: np.random.Generator,
    *,
    within: float = 0.5,
    units: int = 1000,
    items: int = 2000,
    classes: int = 20,
) -> Planted:
    """The bipartite stochastic block model of Section 5.1.

    An edge has probability `within` inside a class, and `across` (the paper's p) otherwise.
    """
    unit_class, item_class = (
        random_classes(units, classes, rng),
        random_classes(items, classes, rng),
    )
    probability = np.where(unit_class[:, None] == item_class, within, across)
    return Planted(
        sp.csr_array(rng.random(probability.shape) < probability, dtype=np.float64), unit_class
    )


def power_law(
    affinity: float,
    rng: np.random.Generator,
    *,
    cross_class_ratio: float = 0.02,
    new_item_rate: float = 0.5,
    units: int = 100,
    classes: int = 10,
) -> Planted:
    """The preferential attachment model with latent classes of Section 5.3.

    In the paper's letters, `affinity` is p, `cross_class_ratio` is q / p and `new_item_rate` is λ.
    A unit has 2 × Zipf(3) edges. Each goes to a new item with probability λ. Otherwise it goes to
    an existing item, in proportion to its degree plus p if that is of the unit's class, or plus q
    if not.
    """
    unit_class = random_classes(units, classes, rng)
    unit_of_edge = np.repeat(np.arange(units), 2 * rng.zipf(3, units))
    item_of_edge = np.empty_like(unit_of_edge)
    item_class = np.empty_like(unit_of_edge)
    items = 0
    for edge, unit in enumerate(unit_of_edge):
        attraction = affinity * np.where(
            np.arange(classes) == unit_class[unit], 1, cross_class_ratio
        )
        if items == 0 or rng.random() < new_item_rate:
            item_of_edge[edge], item_class[items] = items, _pick(attraction, rng)
            items += 1
        else:
            degrees = np.bincount(item_of_edge[:edge])
            item_of_edge[edge] = _pick(degrees + attraction[item_class[:items]], rng)
    weights = sp.csr_array((np.ones(len(unit_of_edge)), (unit_of_edge, item_of_edge)))
    return Planted(weights, unit_class)


def _pick(weights: np.ndarray, rng: np.random.Generator) -> int:
    return int(rng.choice(len(weights), p=weights / weights.sum()))
