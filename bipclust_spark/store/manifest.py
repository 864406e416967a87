"""The list of the files that a run wrote, and how they replace those of the run before.

Only files on such a list are ever deleted.
"""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from typing import Any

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


def install(staged: Location, folder: Location) -> None:
    """Move a staged result into `folder`, if it is whole. Safe to repeat after a crash.

    The old marker goes first and the new one comes last, so no reader takes a mixture for a result.
    """
    new = Manifest.read(staged)
    if new is None or not (staged / new.marker).exists():
        return
    (folder / new.marker).delete()
    old = Manifest.read(folder)
    for path in sorted(old.files.keys() - new.files.keys()) if old else ():
        (folder / path).delete()
        (folder / path).parent.prune()
    new.write(folder)
    for path in sorted(new.files, key=lambda path: path == new.marker):
        if (staged / path).exists():
            (folder / path).delete()
            (staged / path).rename(folder / path)
