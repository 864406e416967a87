"""Choose how to design for the next period by rehearsing it on the last stretch of the past.

Each candidate weighting clusters the log up to a cut. Its rule then places the units that came
after the cut, and the rows after the cut tell how much bias it removed. The winner's figures are
the forecast for the design that is then made from the whole log.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bipclust_spark.clustering.options import TRIAL, SearchOptions
from bipclust_spark.clustering.paths import Found, Split
from bipclust_spark.graph.bias_removed import Figures, Totals, figures
from bipclust_spark.graph.history import Timeline
from bipclust_spark.graph.recency import PAPER, Weighting
from bipclust_spark.placement.fitting import Arrivals, ceilings, fit_table
from bipclust_spark.placement.rule import Rule
from bipclust_spark.progress import step

# Half-lives, as multiples of the held-out stretch, and whether to add the unforeseen item. A large
# log tries only the first few, after the paper's objective.
_CANDIDATES = ((4, True), (1, False), (1, True), (1 / 4, True), (4, False), (1 / 4, False))
# Up to this many rows, all the trials together take a few seconds.
_FEW_ROWS = 500_000
_TRIED = {"fast": 1, "default": 3, "best": len(_CANDIDATES)}

# Bias that is removed by making some clusters far more active than others costs noise: the
# variance of the relative effect is four times that share. So it counts at this discount.
_NOISE_PENALTY = 0.2
# To hash new items risks that one of them swells a cluster, so it must gain at least this much.
_LEAST_GAIN = 0.005


@dataclass(frozen=True)
class Trial:
    """Clusters from the earlier rows, their rule, and their totals on the later rows."""

    weighting: Weighting
    found: Found
    rule: Rule
    totals: Totals

    @property
    def figures(self) -> Figures:
        return figures(self.totals)

    @property
    def merit(self) -> float:
        removed, uneven, *_ = self.figures
        return (removed or 0.0) - _NOISE_PENALTY * uneven


def candidates(
    timeline: Timeline, options: SearchOptions, rows: int, *, in_memory: bool
) -> list[Weighting]:
    """The weightings to try. On Spark each costs a search, so only the best effort tries many."""
    if options.method != "leak":
        return [PAPER]
    count = len(_CANDIDATES) if rows <= _FEW_ROWS else _TRIED[options.effort]
    if not in_memory:
        count = _TRIED["default" if options.effort == "best" else "fast"]
    timed = [Weighting(life * timeline.window, unforeseen) for life, unforeseen in _CANDIDATES]
    return [PAPER, *timed[:count]]


def can_validate(split: Split, clusters: int) -> bool:
    """Whether there is enough before the cut to cluster, and anything after it to measure."""
    return split.units >= clusters and min(split.earlier_edges, split.later_edges) > 0


def validate(
    split: Split, cut: float, options: SearchOptions, weightings: Sequence[Weighting]
) -> tuple[Trial, list[Figures]]:
    """The best trial, and the figures of every weighting. A tie goes to the earlier one."""
    best, tried = None, []
    for number, weighting in enumerate(weightings, 1):
        with step(f"Validating weighting {number} of {len(weightings)}"):
            trial = try_weighting(split, cut, options, weighting)
        tried.append(trial.figures)
        if best is None or trial.merit > best.merit:
            best = trial
    assert best is not None
    return best, tried


def try_weighting(split: Split, cut: float, options: SearchOptions, weighting: Weighting) -> Trial:
    """Cluster the earlier rows, and measure on the later ones, by the better rule for new items."""
    found = split.earlier.cluster(replace(options, effort=TRIAL), weighting, cut)
    sizes = found.holdings.sizes
    arrivals = Arrivals(split.newcomers / split.units, _on_known_items(split))
    rule = Rule(len(sizes), options.seed, fit_table(found.holdings, arrivals))

    def trial_of(rule: Rule) -> Trial:
        totals = split.later.totals(found, rule, None, options.model)
        return Trial(weighting, found, rule, totals)

    by_unit = trial_of(rule)
    # It takes two newcomers on new items for the two rules to differ in kind.
    if split.newcomers - split.on_known_items < 2:
        return by_unit
    by_item = trial_of(replace(rule, new_items="by_item"))
    shares = [trial.totals.sizes / trial.totals.sizes.sum() for trial in (by_unit, by_item)]
    has_room = np.all(shares[1] <= np.maximum(ceilings(sizes), shares[0]))
    return by_item if has_room and by_item.merit > by_unit.merit + _LEAST_GAIN else by_unit


def expected_arrivals(split: Split, timeline: Timeline) -> Arrivals:
    """The newcomers of the horizon, if they keep coming as they did after the cut."""
    newcomers = split.newcomers * timeline.horizon / timeline.window
    return Arrivals(newcomers / (split.units + split.newcomers), _on_known_items(split))


def _on_known_items(split: Split) -> float:
    return split.on_known_items / split.newcomers if split.newcomers else 1.0
