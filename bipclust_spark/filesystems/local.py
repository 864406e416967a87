"""Files that the operating system reaches."""

from __future__ import annotations

import os
import shutil
import stat
from contextlib import suppress
from pathlib import Path

from bipclust_spark.filesystems.location import Entry, Location


class LocalLocation(Location):
    """A local path. A `mounted` one, as in a Databricks volume, has the same name in Spark."""

    def __init__(self, path: str | os.PathLike[str], mounted: bool = False) -> None:
        self.path = Path(os.path.abspath(os.path.expanduser(path)))
        self.mounted = mounted
        self.uri = self.path.as_posix() if mounted else f"file:{self.path.as_posix()}"

    def __str__(self) -> str:
        return str(self.path)

    def at(self, uri: str) -> LocalLocation:
        return LocalLocation(uri.removeprefix("file:"), self.mounted)

    def stat(self) -> Entry | None:
        try:
            status = self.path.stat()
        except (FileNotFoundError, NotADirectoryError):
            return None
        return Entry(self, stat.S_ISDIR(status.st_mode), status.st_size, status.st_mtime)

    def children(self) -> list[Entry]:
        try:
            names = sorted(os.listdir(self.path))
        except (FileNotFoundError, NotADirectoryError):
            return []
        return [entry for name in names if (entry := (self / name).stat())]

    def read(self, size: int | None = None) -> bytes:
        with self.path.open("rb") as file:
            return file.read(size)

    def write(self, data: bytes) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self.path.write_bytes(data)

    def rename(self, target: Location) -> None:
        destination = self.at(target.uri).path
        destination.parent.mkdir(parents=True, exist_ok=True)
        self.path.rename(destination)

    def prune(self) -> None:
        with suppress(OSError):
            self.path.rmdir()

    def delete(self) -> None:
        if self.path.is_dir() and not self.path.is_symlink():
            shutil.rmtree(self.path)
        else:
            self.path.unlink(missing_ok=True)

    def holds(self, other: Location) -> bool:
        if not isinstance(other, LocalLocation):
            return False
        return other.path.resolve().is_relative_to(self.path.resolve())
