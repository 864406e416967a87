"""Choose how to design for the next period by rehearsing it on the last stretch of the past.

Each candidate weighting clusters the log up to a cut. Its rule then places the units that came
after the cut, and the rows after the cut tell how much bias it removed. The winner's figures are
the forecast for the design that is then made from the whole log.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bipclust_spark.clustering.in_memory import LogInMemory
from bipclust_spark.clustering.options import TRIAL, SearchOptions
from bipclust_spark.clustering.paths import Found, Log, Split
from bipclust_spark.graph.bias_removed import Figures, Totals, figures
from bipclust_spark.graph.history import Span
from bipclust_spark.graph.recency import PAPER, Weighting
from bipclust_spark.placement.fitting import Arrivals, ceilings, fit_table
from bipclust_spark.placement.rule import Rule
from bipclust_spark.progress import step

# Half-lives, as multiples of the held-out stretch. Each is tried with and without unforeseen items.
_HALF_LIVES = (1, 4, 1 / 4)
# Up to this many rows in memory, all the trials together take a few seconds. Of a larger log, a
# sample of the second size picks the one weighting that is tried beside the paper's objective.
_FEW_ROWS, _SAMPLED_ROWS = 500_000, 200_000
_LEAST_SAMPLED_CLUSTER = 20
# Items are shared within groups of units if that alone removes this much of the bias.
STRUCTURED = 0.10

# Bias that is removed by making some clusters far more active than others costs noise: the
# variance of the relative effect is four times that share. So it counts at this discount.
_NOISE_PENALTY = 0.2
# To hash new items risks that one of them swells a cluster, so it must gain at least this much.
_LEAST_GAIN = 0.005
# A smaller difference on a sample may be chance.
_CLEAR_GAIN = 0.02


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

    @property
    def by_items(self) -> float:
        """The bias that is removed because the units of a cluster share their items."""
        removed, uneven, *_ = self.figures
        return (removed or 0.0) - uneven


class Shortlist(NamedTuple):
    """The weightings to try, of which the paper's is first, and whether it lost on a sample."""

    weightings: list[Weighting]
    paper_lost: bool = False


def shortlist(log: Log, span: Span, rows: int, options: SearchOptions) -> Shortlist:
    """All weightings for a small log of this many `rows`, and two for a large one."""
    if options.method != "leak" or options.weighting == "none":
        return Shortlist([PAPER])
    lives = [multiple * span.window for multiple in _HALF_LIVES]
    weightings = [PAPER, *(Weighting(life, extra) for life in lives for extra in (False, True))]
    if isinstance(log, LogInMemory) and rows <= _FEW_ROWS:
        return Shortlist(weightings)
    with step("Comparing the weightings on a sample"):
        split = log.sample(rows, _SAMPLED_ROWS).split(span.cut, Rule(2, options.seed))
        count = min(options.clusters, max(split.units // _LEAST_SAMPLED_CLUSTER, 2))
        if not can_validate(split, count):
            return Shortlist(weightings[:2])
        scaled = replace(options, clusters=count)
        merits = [try_weighting(split, span.cut, scaled, each).merit for each in weightings]
    best = 1 + int(np.argmax(merits[1:]))
    return Shortlist([PAPER, weightings[best]], merits[best] > merits[0] + _CLEAR_GAIN)


def can_validate(split: Split, clusters: int) -> bool:
    """Whether there is enough before the cut to cluster, and anything after it to measure."""
    return split.units >= clusters and min(split.earlier_edges, split.later_edges) > 0


def validate(
    split: Split, cut: float, options: SearchOptions, listed: Shortlist
) -> tuple[Trial, dict[Weighting, Figures]]:
    """The best trial, and the figures of each that was made. A tie goes to the paper's objective.

    A sample hides the groups of units that share items. So its verdict against the paper's
    objective stands only if the whole log shows no such groups either.
    """
    best: Trial | None = None
    tried: dict[Weighting, Figures] = {}
    for weighting in reversed(listed.weightings):
        if listed.paper_lost and best is not None and best.by_items < STRUCTURED:
            break
        with step(f"Validating weighting {len(tried) + 1} of {len(listed.weightings)}"):
            trial = try_weighting(split, cut, options, weighting)
        tried[weighting] = trial.figures
        if best is None or trial.merit >= best.merit:
            best = trial
    assert best is not None
    return best, dict(reversed(tried.items()))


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


def expected_arrivals(split: Split, span: Span) -> Arrivals:
    """The newcomers of the horizon, if they keep coming as they did after the cut."""
    newcomers = split.newcomers * span.horizon / span.window
    return Arrivals(newcomers / (split.units + split.newcomers), _on_known_items(split))


def _on_known_items(split: Split) -> float:
    return split.on_known_items / split.newcomers if split.newcomers else 1.0
