"""A job on executor processes whose Python has nothing but the shipped archive."""

import json
import os
import subprocess
import sys
import venv

import sample
import shop


def submit(folder, *arguments):
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    command = ["spark-submit", f"--conf=spark.pyspark.driver.python={sys.executable}", *arguments]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def test_the_command_of_the_page_has_stored_its_design():
    rows = shop.assignment_in("designs/ranking")
    assert [unit for unit, *_ in rows] == [unit for unit, *_ in sample.expected("memory")]
    assert len({(cluster, arm) for _, cluster, arm in rows}) == 20


def test_executors_run_the_shipped_package_under_the_submitted_settings(tmp_path):
    venv.create(tmp_path / "bare")
    python = tmp_path / "bare" / "bin" / "python"
    for module in ("bipclust_spark", "numba"):
        assert subprocess.run([python, "-Ic", f"import {module}"], capture_output=True).returncode
    (tmp_path / "events").mkdir()
    conf = {
        "spark.pyspark.python": python,
        "spark.executorEnv.PYTHONPATH": "bipclust",
        "spark.executor.cores": 1,
        "spark.executor.memory": "1g",
        "spark.driver.memory": "1g",
        "spark.sql.shuffle.partitions": 3,
        "spark.ui.enabled": "false",
        "spark.log.level": "WARN",
        "spark.eventLog.enabled": "true",
        "spark.eventLog.dir": tmp_path / "events",
        "spark.eventLog.compress": "false",
        "spark.eventLog.rolling.enabled": "false",
    }
    done = submit(
        tmp_path,
        "--master=local-cluster[2,1,1024]",
        f"--properties-file={sample.CHECKOUT}/conf/cluster.conf",
        f"--archives={os.environ['BIPCLUST_ARCHIVE']}#bipclust",
        *(f"--conf={key}={value}" for key, value in conf.items()),
        f"{sample.CHECKOUT}/jobs/design.py",
        *(f"--{key.replace('_', '-')}={value}" for key, value in sample.settings("spark").items()),
        "--out=out",
    )
    assert done.returncode == 0, (done.stdout + done.stderr)[-5000:]
    assert sample.assignment_in(tmp_path / "out") == sample.expected("spark")

    (log,) = (tmp_path / "events").glob("app-*")
    events = [json.loads(line) for line in log.read_text().splitlines()]
    tasks = [event["Task Info"] for event in events if event["Event"] == "SparkListenerTaskEnd"]
    assert {task["Executor ID"] for task in tasks} == {"0", "1"}
    assert any("Python workers" in meter["Name"] for t in tasks for meter in t["Accumulables"])
    assert not any(event.get("modifiedConfigs") for event in events)


def test_bad_input_reaches_the_scheduler_as_status_2(tmp_path):
    done = submit(tmp_path, "--master=local[1]", f"{sample.CHECKOUT}/jobs/score.py")
    assert done.returncode == 2
    assert "--edges" in done.stdout + done.stderr
