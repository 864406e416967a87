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


def test_an_experiment_is_gated_published_once_and_analyzed(run):
    day = sample.run_day()
    states = run("bipclust_design", day, max_leak=0.01)
    assert (states["design"], states["gate"]) == ("success", "failed")
    assert not shop.snapshot(f"{ROOT}/published")
    design = f"{ROOT}/designs/{day.date()}"
    before = shop.snapshot(design)

    assert set(run("bipclust_design", day).values()) == {"success"}
    assert shop.snapshot(design) == before
    assert shop.assignment_in(design) == sample.expected("memory")

    before = shop.snapshot(ROOT)
    for again in (day, day - 7 * DAY, day + 7 * DAY):  # A retry, a backfill and the next run.
        assert set(run("bipclust_design", again, clusters=2).values()) == {"skipped"}
    assert set(run("bipclust_analysis", day).values()) == {"skipped"}
    assert shop.snapshot(ROOT) == before

    record = json.loads(shop.read(f"{ROOT}/published/{day.date()}.json"))
    first = day.fromisoformat(record["first_day"]).replace(tzinfo=day.tzinfo)
    assert set(run("bipclust_analysis", first + 2 * DAY).values()) == {"success"}
    analysis = shop.read(f"{ROOT}/analyses/{day.date()}/{(first + DAY).date()}/analysis.json")
    # Two days of the compacted Delta table. Its dead files would double both means.
    assert sample.means(analysis) == pytest.approx((2, 4))
