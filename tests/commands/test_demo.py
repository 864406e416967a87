import json

import pytest

pytestmark = pytest.mark.slow


def is_near(row, value):
    return abs(row["estimate"] - value) < 3 * row["std_error"] < 2


def test_the_demo_finds_the_true_effect_and_keeps_every_step(bipclust, tmp_path):
    status, out, _ = bipclust("demo", "--out", "demo")
    assert status == 0
    assert len(out.splitlines()) < 50
    assert "True effect" in out

    def stored(path):
        return json.loads((tmp_path / "demo" / path).read_text())

    truth, design = stored("demo.json"), stored("design/design.json")
    rows = {row["estimator"]: row for row in stored("analysis/analysis.json")["results"]}
    assert design["clusters"] == stored("plan/plan.json")["recommended"]["clusters"]
    assert is_near(rows["exposure"], truth["true_effect"])
    assert truth["true_effect"] < rows["cuped"]["ci_low"] < truth["unit_level_estimate"]

    # The paper's formula, with the held-out leak, foretells what the clusters report.
    clusters, leak = design["clusters"], design["holdout"]["leak"]
    foretold = truth["true_effect"] - truth["spillover"] * leak * clusters / (clusters - 1)
    assert is_near(rows["cuped"], foretold)

    status, _, err = bipclust("demo", "--out", "demo", "--seed", "1")
    assert status == 2
    assert "--overwrite" in err
    assert stored("design/design.json") == design
