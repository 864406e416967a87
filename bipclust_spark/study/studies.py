"""The paper's five studies, each as rows of `tables.json`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bipclust_spark.progress import log, step
from bipclust_spark.study import graphs, outcome_models, published
from bipclust_spark.study.accuracy import accuracy
from bipclust_spark.study.ips_study import simulate_ips
from bipclust_spark.study.rentals import Rentals
from bipclust_spark.study.simulation import DESIGNS, Run, Simulation, clusterings

Row = dict[str, Any]

_BOOSTS = (1.5, 2.0, 3.0, 4.0, 5.0)  # The paper's source lacks the figure with its values of α.
_PURE_EXPOSURE_P = 0.005


class Size(NamedTuple):
    """How large the studies are. The defaults are the paper's, where it has one."""

    block_model_units: int = 1000
    power_law_graphs: int = 50
    draws: int = 100
    marketplace_draws: int = 500
    ips_draws: int = 1000


QUICK = Size(
    block_model_units=100, power_law_graphs=2, draws=10, marketplace_draws=10, ips_draws=10
)


class Scenario:
    """A graph, and each design's clusterings of it, which are computed on first use."""

    def __init__(self, graph: graphs.Planted, draws: int, effort: str, seed: int) -> None:
        self.graph, self._effort = graph, effort
        self.simulation = Simulation(graph.weights, draws, seed)
        self._proposed = {"true": [graph.classes]}

    def run(self, design: str, model: outcome_models.Outcomes, effect: float | None = None) -> Run:
        """Simulate a design, with as many clusters as the graph has classes."""
        if design not in self._proposed:
            weights, clusters = self.graph.weights, int(self.graph.classes.max()) + 1
            self._proposed[design] = clusterings(
                weights, design, clusters, self._effort, self.simulation.seed
            )
        effect = self.simulation.effect(model) if effect is None else effect
        return self.simulation.best_run(self._proposed[design], model, effect)


class Studies:
    """The studies for one seed. They share graphs and coefficients where the paper's do."""

    def __init__(self, size: Size, effort: str, seed: int) -> None:
        self._size, self._effort, self._seed = size, effort, seed
        self._block_scenarios: dict[float, Scenario] = {}

    def rows(self, study: str) -> list[Row]:
        """Run the study of this name."""
        with step(f"Running the {study} study"):
            return [{"study": study, **row} for row in STUDIES[study](self)]

    def block_model(self) -> Iterator[Row]:
        """Section 5.1: linear outcomes, as edges across the classes become more likely."""
        for p in published.SETTINGS["block-model"]:
            log.info("Block model with p = %g", p)
            scenario = self._block_scenario(p)
            yield from _rows("block-model", p, _run_all(scenario, self._linear(scenario)))

    def pure_exposure(self) -> Iterator[Row]:
        """Section 5.2: outcomes that are noise unless the exposure is within Δ of the arm."""
        for delta in published.SETTINGS["pure-exposure"]:
            runs = _run_all(
                self._block_scenario(_PURE_EXPOSURE_P), outcome_models.pure_exposure(delta)
            )
            yield from _rows("pure-exposure", delta, runs)

    def power_law(self) -> Iterator[Row]:
        """Section 5.3: linear outcomes on heavy-tailed graphs. They vary, so many are drawn."""
        designs = [design for design in (*DESIGNS, "true") if design != "exposure-design"]
        for affinity in published.SETTINGS["power-law"]:
            runs: dict[str, list[Run]] = {design: [] for design in designs}
            for index in range(self._size.power_law_graphs):
                rng = self._rng("power-law", index)
                scenario = self._scenario(graphs.power_law(affinity, rng), self._size.draws, rng)
                model = outcome_models.linear(len(scenario.graph.classes), rng)
                for design in designs:
                    runs[design].append(scenario.run(design, model))
            yield from _rows("power-law", affinity, runs)

    def marketplace(self) -> Iterator[Row]:
        """Section 5.4: bookings, as treatment makes customers apply more often."""
        rng = self._rng("marketplace")
        rentals = Rentals(rng)
        scenario = self._scenario(rentals.history(rng), self._size.marketplace_draws, rng)
        for boost in _BOOSTS:
            runs = _run_all(scenario, rentals.outcomes(boost), rentals.effect(boost))
            yield from _rows("marketplace", boost, runs)

    def ips(self) -> Iterator[Row]:
        """Appendix B: the difference in means against IPS, on the true clusters."""
        deltas, draws = published.SETTINGS["pure-exposure"], self._size.ips_draws
        for delta in deltas:
            scenario, model = (
                self._block_scenario(_PURE_EXPOSURE_P),
                outcome_models.pure_exposure(delta),
            )
            key = {"setting": delta, "design": "true", "outcomes": "pure-exposure"}
            yield key | _dim(scenario, model) | {"paper": {"rmse": published.DIM_RMSE[delta]}}
            paper = {"formula_sd": published.IPS_RMSE[delta]}
            yield key | _ips(scenario, model, delta, draws) | {"paper": paper}
        for p in published.SETTINGS["block-model"]:
            scenario = self._block_scenario(p)
            model = self._linear(scenario)
            key = {"setting": p, "design": "true", "outcomes": "linear"}
            unit = scenario.run("unit", model)
            reported = published.figures("block-model", p, "true")
            paper = {name: reported[name] for name in ("bias", "bias_ratio")}
            yield key | _dim(scenario, model, [unit]) | {"paper": paper}
            for delta in deltas:
                paper = published.ips(p, delta)
                yield key | _ips(scenario, model, delta, draws, [unit]) | {"paper": paper}

    def _block_scenario(self, p: float) -> Scenario:
        if p not in self._block_scenarios:
            rng = self._rng("block-model")
            units = self._size.block_model_units
            graph = graphs.block_model(p, rng, units=units, items=2 * units)
            self._block_scenarios[p] = self._scenario(graph, self._size.draws, rng)
        return self._block_scenarios[p]

    def _linear(self, scenario: Scenario) -> outcome_models.Outcomes:
        return outcome_models.linear(len(scenario.graph.classes), self._rng("coefficients"))

    def _scenario(self, graph: graphs.Planted, draws: int, rng: np.random.Generator) -> Scenario:
        return Scenario(graph, draws, self._effort, int(rng.integers(2**31)))

    def _rng(self, purpose: str, index: int = 0) -> np.random.Generator:
        """A stream for each purpose, so that no study depends on which others are run."""
        return np.random.default_rng([self._seed, index, *purpose.encode()])


STUDIES: dict[str, Callable[[Studies], Iterable[Row]]] = {
    "block-model": Studies.block_model,
    "pure-exposure": Studies.pure_exposure,
    "power-law": Studies.power_law,
    "marketplace": Studies.marketplace,
    "ips": Studies.ips,
}


def _run_all(
    scenario: Scenario, model: outcome_models.Outcomes, effect: float | None = None
) -> dict[str, list[Run]]:
    return {design: [scenario.run(design, model, effect)] for design in (*DESIGNS, "true")}


def _rows(study: str, setting: float, runs: Mapping[str, Sequence[Run]]) -> Iterator[Row]:
    for design, own in runs.items():
        yield {
            "setting": setting,
            "design": design,
            "estimator": "dim",
            **accuracy(own, runs["unit"]),
            "graphs": len(own),
            "draws": len(own[0].errors),
            "clusters": own[0].clusters,
            "leak": float(np.mean([run.leak for run in own])),
            "effect_size": float(np.mean([abs(run.effect) for run in own])),
            "paper": published.figures(study, setting, design),
        }


def _dim(
    scenario: Scenario, model: outcome_models.Outcomes, baseline: Sequence[Run] | None = None
) -> Row:
    return {"estimator": "dim", **accuracy([scenario.run("true", model)], baseline)}


def _ips(
    scenario: Scenario,
    model: outcome_models.Outcomes,
    delta: float,
    draws: int,
    baseline: Sequence[Run] | None = None,
) -> Row:
    run = scenario.run("true", model)
    simulated = simulate_ips(scenario.simulation, scenario.graph.classes, model, delta, draws)
    row = {
        "estimator": "ips",
        "delta": delta,
        **accuracy([run._replace(errors=simulated.estimates - run.effect)], baseline),
        "formula_sd": simulated.formula_sd / abs(run.effect),
        "least_propensity": simulated.least_propensity,
        "draws": draws,
        "draws_with_a_pure_unit": simulated.draws_with_a_pure_unit,
    }
    if baseline:
        row["formula_sd_ratio"] = simulated.formula_sd / abs(float(baseline[0].errors.mean()))
    return row
