"""How long the blocks are refined."""

from __future__ import annotations

from typing import NamedTuple


class Schedule(NamedTuple):
    """How long to refine.

    Attributes:
        rounds: The most rounds.
        steps: The supersteps of annealing in each. With none, a round is one pass of swaps.
        tolerance: Stop when a round's gain, relative to the cohesion, is below this.
        move_groups: Whether closely linked units move in groups as well as alone.
    """

    rounds: int
    steps: int
    tolerance: float = 0.0
    move_groups: bool = False
