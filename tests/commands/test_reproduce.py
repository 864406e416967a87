import json
import os
import subprocess
import sys

import pytest

from bipclust_spark import InputError, reproduce

DESIGNS = {"leak", "dose-variance", "direct", "exposure-design", "unit", "true"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("reproduction")
    reproduce(out=out, quick=True, effort="fast")
    return out


@pytest.fixture
def rows(folder):
    return json.loads((folder / "tables.json").read_text())["rows"]


def test_every_study_has_its_settings_and_designs(rows):
    def found(study, key):
        return {row[key] for row in rows if row["study"] == study}

    assert found("block-model", "setting") == {0, 0.005, 0.05, 0.5}
    assert found("pure-exposure", "setting") == {0.1, 0.3, 0.5}
    assert found("power-law", "setting") == {100, 0.1}
    assert found("power-law", "design") == DESIGNS - {"exposure-design"}
    assert found("ips", "estimator") == {"dim", "ips"}
    for study in ("block-model", "pure-exposure", "marketplace"):
        assert found(study, "design") == DESIGNS


def test_the_rmse_of_a_single_graph_joins_its_bias_and_its_spread(rows):
    for row in rows:
        if row["study"] != "power-law":
            assert row["rmse"] ** 2 == pytest.approx(row["bias"] ** 2 + row["sd"] ** 2)


def test_a_study_gives_the_same_alone_as_among_the_others(rows):
    alone = reproduce(study="pure-exposure", quick=True, effort="fast").summary["rows"]
    assert alone == [row for row in rows if row["study"] == "pure-exposure"]


def test_the_page_warns_of_a_quick_run_and_has_the_papers_figures(folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "cannot be compared" in page
    assert "[0.457]" in page


def test_a_finished_run_is_kept_and_another_seed_is_refused(folder, rows):
    written = (folder / "tables.json").stat().st_mtime_ns
    assert reproduce(out=folder, quick=True, effort="fast").summary["rows"] == rows
    with pytest.raises(InputError, match="seed"):
        reproduce(out=folder, quick=True, effort="fast", seed=1)
    assert (folder / "tables.json").stat().st_mtime_ns == written


def test_an_unknown_study_is_refused_with_the_known_ones():
    with pytest.raises(InputError, match="block-model, pure-exposure"):
        reproduce(study="airbnb")


@pytest.mark.slow
def test_the_command_needs_no_java(tmp_path):
    flags = ["reproduce", "--quick", "--study", "ips", "--out", tmp_path]
    environment = os.environ | {"PATH": "", "JAVA_HOME": str(tmp_path / "none")}
    command = [sys.executable, "-m", "bipclust_spark", *flags]
    done = subprocess.run(command, env=environment, capture_output=True, check=False)
    assert done.returncode == 0, done.stderr
    assert b"against IPS" in done.stdout
