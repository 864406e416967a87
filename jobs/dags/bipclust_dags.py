"""Two Airflow 3 DAGs: a weekly design behind a gate, and a daily analysis.

They take their settings from the Airflow variable `bipclust`. See docs/platforms/airflow.md.
"""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta, timezone
from pathlib import Path
from typing import Any

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.sdk import ObjectStoragePath, Variable, dag, get_current_context, task
from airflow.sdk.exceptions import AirflowFailException, AirflowSkipException
from bipclust_registry import DAY, Experiment, Registry, faults, window

SCHEDULING: dict[str, Any] = {
    "start_date": datetime(2025, 1, 1, tzinfo=timezone.utc),
    "catchup": False,
    "max_active_runs": 1,
    "default_args": {"retries": 2, "retry_delay": timedelta(minutes=10)},
    "tags": ["bipclust"],
}


@dataclass(frozen=True)
class Settings:
    """The keys of the variable. An unknown key fails the run."""

    root: str
    log: str
    outcomes: str
    clusters: int
    metrics: list[str]
    max_leak: float
    max_ratio: float = 1.1
    window_days: int = 56
    experiment_days: int = 28
    max_age_days: int = 7
    design_flags: list[str] = field(default_factory=list)
    analyze_flags: list[str] = field(default_factory=list)
    jobs: str = str(Path(__file__).resolve().parents[1])
    spark_conf: dict[str, str] = field(default_factory=dict)
    spark_env: dict[str, str] = field(default_factory=dict)
    storage_connection: str | None = None

    @classmethod
    def load(cls) -> Settings:
        return cls(**Variable.get("bipclust", deserialize_json=True))

    def path(self, uri: str) -> ObjectStoragePath:
        return ObjectStoragePath(uri, conn_id=self.storage_connection)

    @property
    def registry(self) -> Registry:
        return Registry(self.path(self.root))

    def job(self, command: str, flags: dict[str, Any], more: list[str]) -> dict[str, Any]:
        """What `submit` needs. Our flags come last, so that they win."""
        arguments = [*more, *(f"--{name}={value}" for name, value in flags.items())]
        return {
            "script": f"{self.jobs}/{command}.py",
            "arguments": arguments,
            "conf": self.spark_conf,
            "env": self.spark_env,
            "flags": flags,
        }


def submit(task_id: str, job: Any) -> SparkSubmitOperator:
    return SparkSubmitOperator(
        task_id=task_id,
        name=f"bipclust-{task_id}",
        application=job["script"],
        application_args=job["arguments"],
        conf=job["conf"],
        env_vars=job["env"],
    )


def run_day() -> date:
    """The same for every try of a run. A run triggered by hand may have no logical date."""
    run = get_current_context()["dag_run"]
    return (run.logical_date or run.run_after).date()


def today() -> date:
    return datetime.now(timezone.utc).date()


def skip_unless_free(settings: Settings) -> None:
    if reason := settings.registry.obstacle(run_day(), today(), settings.max_age_days):
        raise AirflowSkipException(reason)


@dag(schedule="0 3 * * 1", **SCHEDULING)
def bipclust_design() -> None:
    """Design from a window of the log, check leak and balance, and publish unless one is live."""

    @task(multiple_outputs=True)
    def prepare() -> dict[str, Any]:
        settings, day = Settings.load(), run_day()
        skip_unless_free(settings)
        # The seed and the folder follow from the run's day, and nothing is ever overwritten.
        flags = {
            "edges": window(settings.log, day - settings.window_days * DAY, day - DAY),
            "clusters": settings.clusters,
            "max-ratio": settings.max_ratio,
            "seed": day.toordinal(),
            "out": f"{settings.root}/designs/{day}",
        }
        return settings.job("design", flags, [*settings.design_flags, "--no-overwrite"])

    @task
    def gate(flags: dict[str, Any]) -> None:
        settings = Settings.load()
        design = json.loads(settings.path(f"{flags['out']}/design.json").read_text())
        if found := faults(design, settings.max_leak, settings.max_ratio):
            raise AirflowFailException(f"The design is not published: {'; '.join(found)}.")

    # Backfills run beside scheduled runs, so publishers take turns and each looks again.
    @task(max_active_tis_per_dag=1)
    def publish(flags: dict[str, Any]) -> None:
        settings, day = Settings.load(), today()
        skip_unless_free(settings)
        days = str(day + DAY), str(day + settings.experiment_days * DAY)
        settings.registry.publish(Experiment(str(run_day()), flags["out"], flags["edges"], *days))

    job = prepare()
    submit("design", job) >> gate(job["flags"]) >> publish(job["flags"])


@dag(schedule="0 5 * * *", **SCHEDULING)
def bipclust_analysis() -> None:
    """Analyze the experiment that was live yesterday, from its first day on."""

    @task(multiple_outputs=True)
    def prepare() -> dict[str, Any]:
        settings, yesterday = Settings.load(), run_day() - DAY
        live = settings.registry.live_on(yesterday)
        if live is None:
            raise AirflowSkipException(f"No experiment was live on {yesterday}.")
        flags = {
            "assignment": live.design,
            "edges": live.edges,
            "outcomes": window(settings.outcomes, date.fromisoformat(live.first_day), yesterday),
            "out": f"{settings.root}/analyses/{live.name}/{yesterday}",
        }
        metrics = [f"--metric={metric}" for metric in settings.metrics]
        # Late outcomes may replace an analysis; a unit with no row bought nothing.
        more = ["--overwrite", "--missing=zero", *metrics, *settings.analyze_flags]
        return settings.job("analyze", flags, more)

    submit("analyze", prepare())


bipclust_design()
bipclust_analysis()
