"""A synthetic marketplace with the traits that make real ones hard to cluster.

Demand is local, but towns differ in size and trade with their neighbours. Both the units' activity
and the items' popularity have heavy tails. A few best-sellers are bought everywhere.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

_UNITS_PER_ITEM = 2
_UNITS_PER_TOWN = 150
_BEST_SELLERS = 20
_MEAN_PURCHASES = 10.0
_BEST_SELLER_SHARE, _TRAVEL_SHARE, _NEIGHBOUR_SHARE = 0.05, 0.05, 0.2
_BATCH = 250_000  # units drawn at a time, which bounds the memory of `purchases`

Ids = NDArray[np.int32]


class Marketplace:
    """Units and items that stay the same from one period to the next, while purchases vary."""

    def __init__(self, units: int, seed: int = 0) -> None:
        rng = np.random.default_rng(seed)
        self.units, self.seed = units, seed
        self._side = max(2, round(math.sqrt(units / _UNITS_PER_TOWN)))
        towns = self._side**2
        population = rng.lognormal(sigma=0.6, size=towns)
        population /= population.sum()
        self.home = rng.choice(towns, units, p=population)
        activity = rng.lognormal(sigma=0.8, size=units)
        self.activity = _MEAN_PURCHASES * activity / activity.mean()
        # Items are listed in catalogues: one for each town, and a last one for the best-sellers.
        stock = 1 + rng.multinomial(units // _UNITS_PER_ITEM, population)
        catalogue_ends = np.cumsum([0, *stock, _BEST_SELLERS])
        self.items = int(catalogue_ends[-1])
        self._demand = np.cumsum(1 + rng.pareto(1.8, self.items))
        self._catalogue_demand = np.concatenate([[0], self._demand])[catalogue_ends]
        # Ids are shuffled, so that they reveal nothing of an item's town.
        self._item_ids = rng.permutation(self.items).astype(np.int32)

    def purchases(self, period: int = 0) -> Iterator[tuple[Ids, Ids]]:
        """The log of one period, as batches of (unit, item) with a row for each purchase."""
        for start in range(0, self.units, _BATCH):
            rng = np.random.default_rng([self.seed, 1 + period, start])
            batch = np.arange(start, min(start + _BATCH, self.units), dtype=np.int32)
            unit = np.repeat(batch, 1 + rng.poisson(self.activity[batch]))
            catalogue = self._catalogues(self.home[unit], rng)
            demand = rng.uniform(
                self._catalogue_demand[catalogue], self._catalogue_demand[catalogue + 1]
            )
            yield unit, self._item_ids[np.searchsorted(self._demand, demand)]

    def weights(self, period: int = 0) -> sp.csr_matrix:
        """How often each unit bought each item in one period."""
        batches = [
            sp.csr_matrix(
                (np.ones(len(unit)), (unit - unit[0], item)),
                shape=(unit[-1] - unit[0] + 1, self.items),
            )
            for unit, item in self.purchases(period)
        ]
        return sp.vstack(batches, format="csr")

    def _catalogues(self, home: NDArray[np.int64], rng: np.random.Generator) -> NDArray[np.int64]:
        """The catalogue of each purchase. Towns form a square grid that wraps around."""
        side, count = self._side, len(home)
        row, column = np.divmod(home, side)
        down, across = rng.integers(-1, 2, (2, count))
        neighbour = (row + down) % side * side + (column + across) % side
        kind = rng.random(count)
        limits = np.cumsum([_BEST_SELLER_SHARE, _TRAVEL_SHARE, _NEIGHBOUR_SHARE])
        catalogues = [np.full(count, side**2), rng.integers(side**2, size=count), neighbour]
        return np.select([kind < limit for limit in limits], catalogues, default=home)
