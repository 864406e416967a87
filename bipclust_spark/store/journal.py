"""Stages that outlive a killed run, so that the next one goes on from the last that was finished.

A run is deterministic, so its n-th stage is always the same. The journal keeps a small record of
each: where its table is, and what the driver learnt from it. A resumed run goes through the same
stages, and takes those that have a record from there.
"""

from __future__ import annotations

import hashlib
import json
import uuid
from collections.abc import Callable
from dataclasses import dataclass

from bipclust_spark.filesystems.locate import Location
from bipclust_spark.progress import log

_RECORD, _DROPPED = ".record", ".dropped_after_"


@dataclass(frozen=True)
class Stage:
    """`table` is the folder of the stage, which is gone if it was dropped."""

    name: str
    table: Location
    summary: bytes


class Journal:
    """The stages of one run below `root`. Those of a run with another `identity` are removed.

    `confirm` raises if another run has taken over, since the stages then belong to that one.
    """

    def __init__(self, root: Location, identity: str, confirm: Callable[[], None]) -> None:
        self._confirm = confirm
        self._root, self._folder = root, root / _digest(identity.encode())
        self._finished: list[Stage] | None = None
        self._count = 0

    def stage(self, name: str, compute: Callable[[Location], bytes]) -> Stage:
        """The next stage. `compute` may write a table to the folder that it gets."""
        if self._finished is None:
            self._finished = self._open(name)
        number, self._count = self._count, self._count + 1
        if number < len(self._finished):
            return self._finished[number]
        # A job that outlived a killed run may still be writing, so no folder is used twice.
        table = self._folder / f"{number}_{name}_{uuid.uuid4().hex[:8]}"
        summary = compute(table)
        self._confirm()
        head = {"name": name, "table": table.name, "size": _size(table), "sum": _digest(summary)}
        (self._folder / f"{number}{_RECORD}").write(json.dumps(head).encode() + b"\n" + summary)
        return Stage(name, table, summary)

    def drop(self, stage: Stage) -> None:
        """Free the table of a stage that no later one reads."""
        self._confirm()
        (self._folder / f"{stage.table.name}{_DROPPED}{self._count}").write(b"")
        stage.table.delete()

    def clear(self) -> None:
        self._confirm()
        self._root.delete()

    def _open(self, first: str) -> list[Stage]:
        """The stages of an earlier run, unless it began otherwise or one of them is damaged."""
        names = {entry.location.name for entry in self._folder.children()}
        # The name of each table that was dropped, and the number of stages that were then finished.
        dropped = dict(name.split(_DROPPED) for name in names if _DROPPED in name)
        stages: list[Stage] = []
        while (record := f"{len(stages)}{_RECORD}") in names:
            line, _, summary = (self._folder / record).read().partition(b"\n")
            try:
                head = json.loads(line)
            except ValueError:
                head = None
            if head is None or head["sum"] != _digest(summary):
                if f"{len(stages) + 1}{_RECORD}" in names:
                    stages = []
                break  # The last record may have been cut short by the kill.
            stages.append(Stage(head["name"], self._folder / head["table"], summary))
            if head["table"] not in dropped and _size(stages[-1].table) != head["size"]:
                stages = []
                break
        needed = max(map(int, dropped.values()), default=1)
        if len(stages) < needed or stages[0].name != first:
            self.clear()
            return []
        log.info("Resuming after the %d stages that an earlier run finished", len(stages))
        return stages


def _size(table: Location) -> int:
    return sum(entry.size for entry in table.find()) if table.exists() else 0


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
