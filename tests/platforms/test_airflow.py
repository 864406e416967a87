"""The DAGs under dag.test(), in Airflow's own environment, with a real spark-submit."""

import json
from datetime import timedelta

import pytest
import sample
from airflow.dag_processing.dagbag import BundleDagBag

DAY = timedelta(days=1)


@pytest.fixture
def run(tmp_path, monkeypatch):
    folder = sample.CHECKOUT / "jobs" / "dags"
    dags = BundleDagBag(folder, bundle_path=folder, bundle_name="dags-folder")
    assert not dags.import_errors
    settings = {
        "root": str(tmp_path),
        "log": f"{sample.LOG}/day={{day}}",
        "outcomes": f"{tmp_path}/outcomes/{{day}}.csv",
        "clusters": sample.CLUSTERS,
        "metrics": ["spend"],
        "max_leak": 0.9,
        "spark_conf": {"spark.sql.shuffle.partitions": "2", "spark.ui.enabled": "false"},
    }

    def run(name, day, **changes):
        monkeypatch.setenv("AIRFLOW_VAR_BIPCLUST", json.dumps(settings | changes))
        for task in dags.dags[name].tasks:
            task.retries = 0
        finished = dags.dags[name].test(logical_date=day)
        return {task.task_id: str(task.state) for task in finished.get_task_instances()}

    return run


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_an_experiment_is_gated_published_once_and_analyzed(run, tmp_path):
    day = sample.run_day()
    states = run("bipclust_design", day, max_leak=0.01)
    assert (states["design"], states["gate"]) == ("success", "failed")
    assert not (tmp_path / "published").exists()
    design = tmp_path / "designs" / str(day.date())
    before = files_in(design)

    assert set(run("bipclust_design", day).values()) == {"success"}
    assert files_in(design) == before
    assert sample.assignment_in(design) == sample.expected("memory")

    before = files_in(tmp_path)
    for again in (day, day - 7 * DAY, day + 7 * DAY):  # A retry, a backfill and the next run.
        assert set(run("bipclust_design", again, clusters=2).values()) == {"skipped"}
    assert set(run("bipclust_analysis", day).values()) == {"skipped"}
    assert files_in(tmp_path) == before

    record = json.loads((tmp_path / "published" / f"{day.date()}.json").read_text())
    first = day.fromisoformat(record["first_day"]).replace(tzinfo=day.tzinfo)
    lines = [f"{unit},{1 + (arm == 'treatment')}" for unit, _, arm in sample.expected("memory")]
    (tmp_path / "outcomes").mkdir()
    for offset in range(-1, 3):
        path = tmp_path / "outcomes" / f"{(first + offset * DAY).date()}.csv"
        path.write_text("\n".join(["unit,spend", *lines]))
    assert set(run("bipclust_analysis", first + 2 * DAY).values()) == {"success"}
    (analysis,) = (tmp_path / "analyses").rglob("analysis.json")
    estimates = {r["estimator"]: r["estimate"] for r in json.loads(analysis.read_text())["results"]}
    assert estimates["dim"] == pytest.approx(2)  # 1 a day, on the two days that it was live.
