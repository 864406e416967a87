"""The DAGs under dag.test(), as the page has set them up: a real spark-submit, and S3."""

import json
import os
from datetime import timedelta
from pathlib import Path

import pytest
import sample
import shop
from airflow.dag_processing.dagbag import BundleDagBag
from airflow.models import Variable

DAY = timedelta(days=1)
ROOT = "experiments"


@pytest.fixture
def run(monkeypatch):
    folder = Path(os.environ["AIRFLOW_HOME"], "dags")
    dags = BundleDagBag(folder, bundle_path=folder, bundle_name="dags-folder")
    assert not dags.import_errors
    settings = Variable.get("bipclust", deserialize_json=True)

    def run(name, day, **changes):
        monkeypatch.setenv("AIRFLOW_VAR_BIPCLUST", json.dumps(settings | changes))
        # The archive takes half a minute to unpack, and a local master needs none. So only the
        # first run ships it.
        settings.pop("spark_conf", None)
        for task in dags.dags[name].tasks:
            task.retries = 0
        finished = dags.dags[name].test(logical_date=day)
        return {task.task_id: str(task.state) for task in finished.get_task_instances()}

    return run


def test_the_life_of_an_experiment(run):
    day = sample.run_day()
    name, days = day.date(), sample.outcome_days()
    states = run("bipclust_design", day, max_leak=0.01)
    assert (states["design"], states["gate"]) == ("success", "failed")
    assert not shop.snapshot(f"{ROOT}/published") and not shop.snapshot(f"{ROOT}/exports")
    design = f"{ROOT}/designs/{name}"
    before = shop.snapshot(design)

    assert set(run("bipclust_design", day).values()) == {"success"}
    assert shop.snapshot(design) == before
    assert json.loads(before[f"{design}/design.json"])["settings"]["time"] == "ts"
    record = json.loads(shop.read(f"{ROOT}/published/{name}.json"))
    assert record["first_day"] == str(days[0])
    assert shop.snapshot(record["export"].removeprefix("s3a://shop/"))

    # The second day, whose run also makes up for the first.
    assert set(run("bipclust_analysis", day + 3 * DAY).values()) == {"success"}
    first, placed = (
        shop.assignment_in(design),
        shop.assignment_in(f"{ROOT}/placed/{name}/{days[1]}"),
    )
    assert set(first) < set(placed) and len(placed) == len(first) + 10
    analysis = shop.read(f"{ROOT}/analyses/{name}/{days[1]}/analysis.json")
    # The dead files of the compacted Delta table would double both means.
    assert sample.means(analysis) == pytest.approx(sample.true_means(placed, days=2))
    assert "total" in {row["estimator"] for row in json.loads(analysis)["results"]}
    assert {row["date"] for row in json.loads(analysis)["timeline"]} == set(map(str, days[:2]))

    before = shop.snapshot(ROOT)
    for again in (day, day - 7 * DAY, day + 7 * DAY):  # A retry, a backfill and the next run.
        assert set(run("bipclust_design", again, clusters=2).values()) == {"skipped"}
    for again in (day, day + 3 * DAY):  # A day before the experiment, and a retry.
        assert set(run("bipclust_analysis", again).values()) == {"skipped"}
    assert shop.snapshot(ROOT) == before

    # A backfill of the first day, with outcomes in place of events.
    plain = {"events": None, "time": None, "outcomes": "s3a://shop/views/day={day}"}
    states = run("bipclust_analysis", day + 2 * DAY, arrivals=plain["outcomes"], **plain)
    assert (states["place"], states["analyze"]) == ("skipped", "success")
    analysis = shop.read(f"{ROOT}/analyses/{name}/{days[0]}/analysis.json")
    assert sample.means(analysis) == pytest.approx(sample.true_means(first, days=1))
    assert shop.snapshot(ROOT).items() > before.items()
