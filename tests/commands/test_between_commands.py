"""What one command knows must reach the next."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from logs import neighbourhoods

import bipclust_spark as bc

LOG = pd.DataFrame([row[:2] for row in neighbourhoods()], columns=["unit", "item"])
UNITS = LOG["unit"].unique()
OUTCOMES = pd.DataFrame({"unit": UNITS, "y": np.random.default_rng(0).normal(size=len(UNITS))})

pytestmark = pytest.mark.usefixtures("spark")


def test_later_commands_inherit_how_the_graph_was_made():
    log = LOG.rename(columns={"unit": "buyer"}).assign(spend=1 + np.arange(len(LOG)) % 7)
    design = bc.design(
        log, 6, unit="buyer", weight="spend", normalize_exposure=False, effort="fast"
    )
    analysis = bc.analyze(design, OUTCOMES, metric="y", edges=log)
    assert analysis.summary["interference"]["leak"] == pytest.approx(design.leak)
    assert "inherited" in [each["rule"] for each in analysis.summary["reading"]]

    # A keyword wins, and a log with other columns is still read.
    plain = bc.score(LOG, design, normalize_exposure=True)
    assert plain.summary["leak"] < 1 < design.leak
    assert any("weighted its log by 'spend'" in warning for warning in plain.warnings)


def test_units_that_do_not_return_add_no_bias_to_a_plan():
    later = LOG[LOG["unit"].isin(UNITS[::4])]
    plan = bc.plan(LOG, OUTCOMES, metric="y", clusters=4, holdout=later, effort="fast")
    design = bc.design(LOG, 4, holdout=later, effort="fast")
    cluster = design.assignment.toPandas().set_index("unit")["cluster"]
    weights = pd.crosstab(later["unit"], later["item"]).reindex(cluster.index, fill_value=0)
    fold = weights.div(weights.sum(axis=1).clip(1), axis=0) @ (weights / weights.sum()).T

    differences = []
    for treated in combinations(range(4), 2):
        z = cluster.isin(treated)
        y = fold @ (z * 1.0)
        differences.append(y[z].mean() - y[~z].mean())
    row = plan.summary["candidates"][0]
    assert row["bias_per_spillover"] == pytest.approx(0.25 - np.mean(differences), rel=0.02)
    assert row["leak"] == pytest.approx(design.summary["holdout"]["leak"])


@pytest.mark.parametrize(("control", "effect"), [(0, 4), ("1", -4)])
def test_the_control_arm_may_be_named_as_the_table_spells_it(control, effect):
    table = pd.DataFrame({"unit": range(8), "cluster": np.arange(8) // 2, "arm": [1] * 4 + [0] * 4})
    outcomes = table.assign(y=[4, 6, 6, 8, 0, 2, 2, 4])
    assert bc.analyze(
        table, outcomes, metric="y", control=control
    ).effect().estimate == pytest.approx(effect)


def test_strata_reach_assign_and_analyze(tmp_path):
    design = bc.design(LOG, 12, strata="pairs", effort="fast", out=tmp_path)
    again = bc.assign(tmp_path, experiment="spring")
    tables = [
        each.assignment.toPandas().sort_values("unit", ignore_index=True)
        for each in (design, again)
    ]
    assert tables[0]["stratum"].equals(tables[1]["stratum"])
    assert not tables[0]["arm"].equals(tables[1]["arm"])
    for table in tables:
        assert table.groupby("stratum")[["cluster", "arm"]].nunique().eq(2).all(axis=None)

    analysis = bc.analyze(again, OUTCOMES, metric="y", edges=LOG).summary
    assert (design.summary["format_version"], analysis["strata"], analysis["results"][0]["df"]) == (
        2,
        6,
        5,
    )
    assert analysis["checks"]["provenance"][0]["as_designed"]
    factor = 2 * (design.leak + design.summary["leak_within_strata"])
    assert analysis["interference"]["bias_per_gamma"] == pytest.approx(factor)


@pytest.mark.slow
def test_later_commands_inherit_the_order_of_dates_and_the_column_of_units():
    days = 1 + np.arange(len(LOG)) % 28
    log = LOG.rename(columns={"unit": "buyer"}).assign(
        day=[f"1/{n}/2025" for n in days], y=days % 3
    )
    design = bc.design(log, 4, unit="buyer", time="day", effort="fast")
    events = LOG.assign(day="2/3/2025", y=days % 2)
    placed = bc.place(design, events)
    analysis = bc.analyze(
        placed, events=events, metric="y", pre_period=log, time="day", planned_end="2025-02-09"
    )
    assert analysis.timeline["date"].astype(str).tolist() == ["2025-02-03"]


def test_clusters_that_lose_their_labels_are_announced():
    table = pd.DataFrame({"unit": range(8), "cluster": 1 + np.arange(8) // 2})
    assert "The clusters are now numbered from 0." in bc.assign(table, 1).warnings
