"""Folders in which Spark records which files it committed. A failed task leaves others behind."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from urllib.parse import unquote

from bipclust_spark.errors import InputError
from bipclust_spark.filesystems.locate import Entry, Location, heads
from bipclust_spark.io.folders.markers import AS_TABLE

_MAX_LOG_BYTES = 256 << 20
_BATCH = re.compile(r"(\d+)(\.compact)?")
_TRANSACTION = re.compile(r"-tid-(\d+)-")


def committed_by_stream(root: Location) -> set[str]:
    """The names of the files in a structured stream's `_spark_metadata`. Each has a unique id."""
    batches = {}
    start = 0
    for entry in (root / "_spark_metadata").find():
        if batch := _BATCH.fullmatch(entry.location.name):
            batches[int(batch[1])] = entry
            start = max(start, int(batch[1])) if batch[2] else start
    # A compacted batch repeats all those before it.
    contents = _read_all([entry for number, entry in batches.items() if number >= start])
    try:
        # The first line of a batch is the version of its format.
        records = [json.loads(line) for text in contents for line in text.splitlines()[1:] if line]
        return {
            unquote(record["path"].rpartition("/")[2])
            for record in records
            if record.get("action", "add") == "add"
        }
    except (ValueError, KeyError, AttributeError):
        raise InputError(f"the _spark_metadata of {root} is damaged; {AS_TABLE}") from None


def transaction_of(name: str) -> str | None:
    """The id of the write, which Databricks puts into the name of each file."""
    found = _TRANSACTION.search(name)
    return found[1] if found else None


def not_committed_by_databricks(folder: Location, names: Sequence[str]) -> set[str]:
    """Those of `names` that an overwrite replaced, or that a write left without committing them.

    Databricks marks each write with `_started_<id>` and then `_committed_<id>`, which lists the
    files that it added and removed. It deletes the others only later.
    """
    try:
        markers = {entry.location.name: entry for entry in folder.children()}
    except InputError:  # Only the server of Spark Connect can list files, and it hides these.
        if len(set(map(transaction_of, names))) > 1:
            raise InputError(
                f"{folder} holds the files of several writes by Databricks, and this client can't "
                f"see which of them were replaced; {AS_TABLE}"
            ) from None
        return set()
    commits = [name for name in markers if re.fullmatch(r"_committed_\d+", name)]
    added: dict[str, set[str]] = {}
    dead: set[str] = set()
    for name, text in zip(commits, _read_all([markers[name] for name in commits]), strict=True):
        with suppress(ValueError, KeyError, TypeError):  # Such a marker says nothing of the files.
            commit = json.loads(text)
            dead.update(commit["removed"])
            added[name] = set(commit["added"])
    for name in names:
        write = transaction_of(name)
        commit_name = f"_committed_{write}"
        is_unfinished = f"_started_{write}" in markers and commit_name not in markers
        if is_unfinished or (added.get(commit_name) and name not in added[commit_name]):
            dead.add(name)
    return dead.intersection(names)


def _read_all(files: Sequence[Entry]) -> list[bytes]:
    if sum(file.size for file in files) > _MAX_LOG_BYTES:
        raise InputError(f"its record of commits is past {_MAX_LOG_BYTES >> 20} MiB; {AS_TABLE}")
    return heads(files, max((file.size for file in files), default=0))
