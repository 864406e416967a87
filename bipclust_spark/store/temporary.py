"""Local temporary folders. Those of a killed process are removed by the next one."""

from __future__ import annotations

import errno
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from bipclust_spark.errors import InputError

_PREFIX = "_bipclust_scratch_"
_NEW, _IN_USE = "new", "in-use"


@contextmanager
def temporary_folder(parent: str | None = None) -> Iterator[Path]:
    """A private folder below `parent` or the system's, after clearing those of dead runs.

    The owner holds a lock on a file inside, which the system releases however the owner ends.
    """
    root = Path(parent or tempfile.gettempdir())
    try:
        root.mkdir(parents=True, exist_ok=True)
        _sweep(root)
        folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=root))
    except OSError as error:
        if error.errno == errno.ENOSPC:
            raise
        raise InputError(
            f"Can't keep scratch in {root}: {error.strerror}. Set --scratch."
        ) from None
    try:
        with (folder / _NEW).open("wb") as marker:
            # The marker gets its name only once it is locked, so no sweep takes it for dead.
            # Where it can't be locked or renamed, the folder is simply never swept.
            if _lock(marker):
                with suppress(OSError):
                    (folder / _NEW).rename(folder / _IN_USE)
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def is_abandoned(folder: Path) -> bool | None:
    """Whether the process that made this temporary folder has ended; None if that is unknown."""
    try:
        with (folder / _IN_USE).open("r+b") as marker:
            return _lock(marker)
    except FileNotFoundError:
        return _is_remnant(folder) or None
    except OSError:
        return None


def _is_remnant(folder: Path) -> bool:
    """Whether the folder is gone, or was made again by a Spark task that outlived its run."""
    names = {path.name for path in folder.glob("*")}
    return not folder.exists() or (bool(names) and not names & {_NEW, _IN_USE})


def _sweep(root: Path) -> None:
    for name in os.listdir(root):
        if name.startswith(_PREFIX) and is_abandoned(root / name):
            shutil.rmtree(root / name, ignore_errors=True)


def _lock(file: IO[bytes]) -> bool:
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True
