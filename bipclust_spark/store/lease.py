"""One run at a time in a folder, on file systems that have no locks.

A run writes a lease, and goes ahead only if it then sees no other live one. A lease from this
machine is live while its process holds a local lock; one from elsewhere, while it is renewed.
"""

from __future__ import annotations

import json
import random
import re
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bipclust_spark.errors import InputError
from bipclust_spark.filesystems.locate import Entry, Location
from bipclust_spark.store.temporary import is_abandoned, temporary_folder

RENEW_SECONDS = 15
EXPIRE_SECONDS = 120

_ATTEMPTS = 4
_RUN = re.compile(r"_bipclust_run_[0-9a-f]{12}")
_SUFFIX = ".lease"


class Lease:
    """The right to change `folder`. `private` is a folder inside it for this run alone."""

    def __init__(self, folder: Location) -> None:
        self.folder = folder
        self.private = folder / f"_bipclust_run_{uuid.uuid4().hex[:12]}"
        self._file = folder / (self.private.name + _SUFFIX)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Take the lease or raise `InputError`, and keep it renewed."""
        with temporary_folder() as witness:
            note = json.dumps({"host": socket.gethostname(), "witness": str(witness)}).encode()
            stop = threading.Event()
            renewer = threading.Thread(target=self._renew, args=(note, stop), daemon=True)
            renewer.start()
            try:
                self._take(note)
                yield
            finally:
                stop.set()
                renewer.join()
                with suppress(Exception):  # A lease that stays behind is seen to be dead.
                    self._file.delete()

    def confirm(self) -> None:
        """Raise if this run stalled for so long that another took it for dead."""
        if not self._file.exists():
            raise InputError(f"Another run has taken over {self.folder}. Nothing was written.")

    def _take(self, note: bytes) -> None:
        for _ in range(_ATTEMPTS):
            self._file.write(note)
            leases = {entry.location.name: entry for entry in _of_runs(self.folder, _SUFFIX)}
            own = leases.pop(self._file.name, None)
            # Ages are read off the file system's clock, which two machines have in common.
            if own and not any(_is_live(other, own.modified) for other in leases.values()):
                for dead in leases.values():
                    dead.location.delete()
                return
            # Two runs that start together see each other. Both step back, and one returns first.
            self._file.delete()
            time.sleep(random.SystemRandom().uniform(0, 0.4))
        raise InputError(
            f"Another run is writing to {self.folder}. Wait for it, or choose another --out.\n"
            f"A run that died on another machine lets go after {EXPIRE_SECONDS} seconds."
        )

    def _renew(self, note: bytes, stop: threading.Event) -> None:
        while not stop.wait(RENEW_SECONDS):
            with suppress(Exception):  # The next renewal may succeed, and `confirm` has the say.
                if self._file.exists():
                    self._file.write(note)


def private_folders(folder: Location) -> list[Location]:
    """The private folders of runs that are under way in `folder`, or that died there."""
    return [entry.location for entry in _of_runs(folder, "")]


def _of_runs(folder: Location, suffix: str) -> list[Entry]:
    name = re.compile(_RUN.pattern + re.escape(suffix))
    return [entry for entry in folder.children() if name.fullmatch(entry.location.name)]


def _is_live(lease: Entry, now: float) -> bool:
    with suppress(OSError, ValueError):  # It is being renewed or released just now.
        note = json.loads(lease.location.read())
        if note["host"] == socket.gethostname():
            abandoned = is_abandoned(Path(note["witness"]))
            if abandoned is not None:
                return not abandoned
    return now - lease.modified < EXPIRE_SECONDS
