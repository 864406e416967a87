"""The data that every platform designs for, and the assignments that it must arrive at.

Run as a script, this writes both into the folder $BIPCLUST_SAMPLE, with a plain local session.
It also fills the bucket of s3_server.py with the inputs that the pages name.
"""

import json
import os
import random
from datetime import datetime, timedelta, timezone
from pathlib import Path

import pyarrow.parquet as pq

FOLDER = Path(os.environ.get("BIPCLUST_SAMPLE", "unset"))
CHECKOUT = Path(__file__).parents[2]
LOG = FOLDER / "log"
UNITS, CLUSTERS, LOG_DAYS = 240, 20, 3
PATHS = {"memory": {}, "spark": {"task_edges": 1000, "effort": "fast"}}


def run_day():
    """The day after the log's last. Its number is the seed, as in the design DAG."""
    last = max(LOG.iterdir()).name.removeprefix("day=")
    return datetime.fromisoformat(last).replace(tzinfo=timezone.utc) + timedelta(days=1)


def settings(path):
    seed = run_day().toordinal()
    return {"edges": str(LOG), "clusters": CLUSTERS, "seed": seed, **PATHS[path]}


def assignment_in(folder):
    rows = pq.read_table(Path(folder, "assignment")).to_pylist()
    return sorted((row["unit"], row["cluster"], row["arm"]) for row in rows)


def expected(path):
    return assignment_in(FOLDER / path)


def rows_of(assignment):
    return sorted(map(tuple, assignment.select("unit", "cluster", "arm").collect()))


def write_log():
    """Nine towns for twenty clusters, so that the result depends on every random choice."""
    draw = random.Random(0)
    for age in range(1, LOG_DAYS + 1):
        lines = ["unit,item,weight"]
        for unit in [*range(UNITS)] * 2:
            town = unit % 9 if draw.random() < 0.8 else draw.randrange(9)
            lines.append(f"u{unit},{town}-{draw.randrange(12)},{draw.randrange(1, 40) / 10}")
        folder = LOG / f"day={datetime.now(timezone.utc).date() - timedelta(days=age)}"
        folder.mkdir(parents=True)
        (folder / "orders.csv").write_text("\n".join(lines))


def outcome_days():
    """The first days of an experiment that is published on the day of the run, and one more."""
    return [run_day().date() + timedelta(days=offset) for offset in range(1, 5)]


def write_spend(folder):
    """A Delta table in which a unit spends 1 a day, or 2 if treated. It has been compacted, so
    its folder holds each row twice. The day before the experiment is there too.
    """
    import deltalake
    import pyarrow as pa

    halves = [
        {"unit": unit, "spend": 1.0 if arm == "treatment" else 0.5, "day": str(day)}
        for unit, _, arm in expected("memory")
        for day in [run_day().date(), *outcome_days()]
    ]
    for _ in range(2):
        table = pa.Table.from_pylist(halves)
        deltalake.write_deltalake(folder, table, partition_by=["day"], mode="append")
    assert deltalake.DeltaTable(folder).optimize.compact()["numFilesRemoved"]


def means(analysis):
    """The control's and the treatment's mean, from the text of an analysis.json."""
    row = next(row for row in json.loads(analysis)["results"] if row["estimator"] == "dim")
    return row["control_mean"], row["control_mean"] + row["estimate"]


if __name__ == "__main__":
    import shop

    from bipclust_spark import design

    write_log()
    for path in PATHS:
        made = design(**settings(path), out=FOLDER / path)
        assert (made.summary["spark_task_edges"] is None) == (path == "memory")
    write_spend(FOLDER / "spend")
    for name, path in {"log": "orders", "spend": "spend", "memory": "reference"}.items():
        shop.upload(FOLDER / name, path)
