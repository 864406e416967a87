"""The vacation-rental marketplace of Section 5.4, which does not follow the exposure model.

Customers (units) apply to listings (items), and each listing accepts one applicant at random.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from bipclust_spark.study.graphs import Planted, random_classes
from bipclust_spark.study.outcome_models import Outcomes

_SAME_TYPE, _OTHER_TYPE = 0.016, 0.0001  # the probability of an application, under control
_HISTORY = 12  # rounds
_QUADRATURE_POINTS = 20


class Rentals:
    """Customers and listings, each of one type. Customers mostly apply within their own."""

    def __init__(
        self, rng: np.random.Generator, customers: int = 500, listings: int = 1000, types: int = 20
    ) -> None:
        self._types = random_classes(customers, types, rng)
        same_type = self._types[:, None] == random_classes(listings, types, rng)
        self._chance = np.where(same_type, _SAME_TYPE, _OTHER_TYPE)
        self._pairs = {_SAME_TYPE: np.argwhere(same_type), _OTHER_TYPE: np.argwhere(~same_type)}

    def history(self, rng: np.random.Generator) -> Planted:
        """The graph that an experimenter would have: the bookings of twelve control rounds."""
        rounds = [self._bookings(np.ones(len(self._types)), rng) for _ in range(_HISTORY)]
        customer, listing = np.concatenate(rounds).T
        weights = sp.csr_array((np.ones(len(customer)), (customer, listing)), self._chance.shape)
        return Planted(weights, self._types)

    def outcomes(self, boost: float) -> Outcomes:
        """1 if a customer books, when the treated are `boost` times as likely to apply."""

        def booked(z: np.ndarray, _: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            customers = self._bookings(np.where(z > 0, boost, 1.0), rng)[:, 0]
            return (np.bincount(customers, minlength=len(z)) > 0).astype(np.float64)

        return booked

    def effect(self, boost: float) -> float:
        """The total effect on the share of customers who book, free of simulation noise."""
        return self._booking_rate(boost) - self._booking_rate(1.0)

    def _booking_rate(self, boost: float) -> float:
        """The share of customers who book, by Gauss-Legendre quadrature.

        With R other applicants, one is accepted with probability E 1 / (1 + R). If each other
        customer j applies with probability p_j, that equals ∫₀¹ Π_j (1 - p_j t) dt.
        """
        probability = boost * self._chance
        wins = np.zeros_like(probability)
        points, widths = np.polynomial.legendre.leggauss(_QUADRATURE_POINTS)
        for t, width in zip((points + 1) / 2, widths / 2, strict=True):
            factors = 1 - probability * t
            wins += width * factors.prod(axis=0) / factors
        return float(1 - (1 - probability * wins).prod(axis=1).mean())

    def _bookings(self, boost: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One round: a row (customer, listing) for each accepted application."""
        # Draw applications at the highest rate of any customer, then thin them to each one's own
        # rate. That takes a random number for each application, not for each of 500,000 pairs.
        max_boost = boost.max()
        drawn = [
            pairs[
                rng.choice(
                    len(pairs), rng.binomial(len(pairs), probability * max_boost), replace=False
                )
            ]
            for probability, pairs in self._pairs.items()
        ]
        applications = rng.permutation(np.concatenate(drawn))
        sent = rng.random(len(applications)) * max_boost < boost[applications[:, 0]]
        _, first = np.unique(applications[sent, 1], return_index=True)
        return applications[sent][first]
