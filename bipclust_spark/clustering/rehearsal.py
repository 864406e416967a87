"""The designs that a plan compares, each rehearsed on the last stretch of a dated log."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from bipclust_spark.clustering import validation
from bipclust_spark.clustering.on_spark import LogOnSpark
from bipclust_spark.clustering.options import SearchOptions
from bipclust_spark.clustering.paths import Log, Split
from bipclust_spark.clustering.pieces import LogInPieces
from bipclust_spark.clustering.validation import Validated
from bipclust_spark.graph.history import History
from bipclust_spark.graph.recency import PAPER, Weighting
from bipclust_spark.progress import step

# The size ratio that lets a cluster be a whole town, small or large.
_UNEQUAL = 20.0
# Unequal sizes are listed only if they remove this much more of the bias.
_WORTH_UNEQUAL = 0.02


class Rehearsal(NamedTuple):
    """A trial, with the options under which `design` would make such clusters."""

    options: SearchOptions
    trial: Validated


def rehearse(
    log: Log, split: Split, history: History, options: SearchOptions, counts: Sequence[int]
) -> Iterator[Rehearsal]:
    """Designs with each of these numbers of clusters.

    The weighting is chosen at the middle number, and only it and the paper's objective are tried at
    the others. The paper's is listed even where it loses, since it often costs far less noise.
    """
    cut, middle = history.span.cut, sorted(counts)[len(counts) // 2]
    if isinstance(split.earlier, LogOnSpark):
        split = split._replace(earlier=LogInPieces.of(split.earlier, split.units, max(counts)))
    weightings: list[Weighting] = []
    for count in sorted(counts, key=lambda count: count != middle):
        equal = replace(options, clusters=count)
        with step(f"Trying {count:,} clusters"):
            if weightings:
                trials = [validation.try_weighting(split, cut, equal, each) for each in weightings]
            else:
                trials = validation.try_weightings(
                    log, split, history.span, history.row_count, equal, with_paper=True
                )
                weightings = [PAPER, validation.best_of(trials[1:]).weighting]
        paper, best = trials[0], validation.best_of(trials)
        listed = [Rehearsal(equal, best)]
        if best is not paper:
            listed.append(Rehearsal(replace(equal, weighting="none"), paper))
        for each in listed:
            yield each
            yield from _unequal(split, cut, each)


def _unequal(split: Split, cut: float, equal: Rehearsal) -> Iterator[Rehearsal]:
    """The same design with unequal sizes, if the log has groups that are better kept whole."""
    if equal.options.max_ratio >= _UNEQUAL or equal.trial.by_items < validation.STRUCTURED:
        return
    options = replace(equal.options, max_ratio=_UNEQUAL)
    with step(f"Trying {options.clusters:,} clusters of unequal sizes"):
        trial = validation.try_weighting(split, cut, options, equal.trial.weighting)
    if trial.by_items > equal.trial.by_items + _WORTH_UNEQUAL:
        yield Rehearsal(options, trial)
