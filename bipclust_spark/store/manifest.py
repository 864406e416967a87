"""The list of the files that a run wrote, and how they replace those of the run before.

Only files on such a list are ever deleted. Each step is synced to disk before the next one relies
on it, so a power cut leaves what a crash at that step would leave.
"""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

from bipclust_spark.filesystems.local import LocalLocation
from bipclust_spark.filesystems.locate import Location

NAME = "_bipclust.json"


@dataclass(frozen=True)
class Manifest:
    """`marker` is the file that comes last, and `files` gives the size of each file by its path.

    `identity` holds the settings and the fingerprints of the data that the result came from.
    """

    marker: str
    files: dict[str, int]
    identity: dict[str, Any]

    @classmethod
    def read(cls, folder: Location) -> Manifest | None:
        """The manifest of `folder`, or None if it has no whole one."""
        try:
            stored = json.loads((folder / NAME).read())
            manifest = cls(stored["marker"], dict(stored["files"]), dict(stored["identity"]))
        except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
            return None
        stays_inside = all(".." not in path.split("/") for path in manifest.files)
        return manifest if stays_inside and manifest.marker in manifest.files else None

    def write(self, folder: Location) -> None:
        (folder / NAME).write(json.dumps(asdict(self), indent=1).encode())
        _sync(folder, [NAME])

    def damaged(self, folder: Location) -> list[str]:
        """The files that are gone, or whose size has changed."""
        found = {path: (folder / path).stat() for path in self.files}
        return [
            path for path, entry in found.items() if not entry or entry.size != self.files[path]
        ]


def list_files(folder: Location) -> dict[str, int]:
    """The size of every file below `folder`, by its relative path."""
    files: dict[str, int] = {}
    for entry in folder.children():
        name = entry.location.name
        if entry.is_folder:
            files |= {f"{name}/{path}": size for path, size in list_files(entry.location).items()}
        elif not name.endswith(".crc"):  # Hadoop's local checksums, of no use to other readers.
            files[name] = entry.size
    return files


def seal(staged: Location, marker: str, identity: dict[str, Any]) -> None:
    """Declare the files in `staged` a whole result, which from now on any run may install."""
    files = list_files(staged)
    _sync(staged, files)
    Manifest(marker, files, identity).write(staged)
    # The run may have created any of the folders above, and a new name is its parent's to sync.
    if isinstance(staged, LocalLocation):
        for parent in staged.path.parents:
            LocalLocation(parent).sync()


def install(staged: Location, folder: Location) -> None:
    """Move a staged result into `folder`, if it is whole. Safe to repeat after a crash.

    The old marker goes first and the new one comes last, so no reader takes a mixture for a result.
    """
    new = Manifest.read(staged)
    if new is None or not (staged / new.marker).exists():
        return
    (folder / new.marker).delete()
    folder.sync()
    old = Manifest.read(folder)
    outdated = sorted(old.files.keys() - new.files.keys()) if old else []
    for path in outdated:
        (folder / path).delete()
        (folder / path).parent.prune()
    _sync(folder, outdated)
    new.write(folder)
    for paths in (sorted(new.files.keys() - {new.marker}), [new.marker]):
        for path in paths:
            if (staged / path).exists():
                (folder / path).delete()
                (staged / path).rename(folder / path)
        _sync(folder, paths)


def _sync(folder: Location, paths: Iterable[str]) -> None:
    """Sync the files at `paths`, and then the folders that list them, up to `folder`."""
    names = {""}
    for path in paths:
        parts = path.split("/")
        names |= {"/".join(parts[:depth]) for depth in range(1, len(parts) + 1)}
    for name in sorted(names, reverse=True):
        (folder / name).sync()
