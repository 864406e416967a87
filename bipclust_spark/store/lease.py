"""One run at a time in a folder, on file systems that have no locks.

A run writes a lease file, and goes ahead only if it then sees no other live one. A lease from this
machine is live while its process holds a local lock. A lease from another machine is live while
it is renewed, which a newcomer finds out by watching it: a renewal means that the owner runs, and
`EXPIRE_SECONDS` without one mean that it has died. So a scheduler's immediate retry succeeds.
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
from bipclust_spark.progress import log
from bipclust_spark.store.temporary import is_abandoned, temporary_folder

RENEW_SECONDS = 15
EXPIRE_SECONDS = 120

_ATTEMPTS = 4
_POLLS_PER_RENEWAL = 10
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
        # The lock on this local folder tells runs on the same machine that the owner is alive.
        with temporary_folder() as locked:
            content = json.dumps({"host": socket.gethostname(), "witness": str(locked)}).encode()
            try:
                self._take(content)
                with self._renewed(content):
                    yield
            finally:
                with suppress(Exception):  # A lease that stays behind expires by itself.
                    self._file.delete()

    def confirm(self) -> None:
        """Raise if this run stalled for so long that another took it for dead."""
        if not self._file.exists():
            raise InputError(f"Another run has taken over {self.folder}. Nothing was written.")

    def _take(self, content: bytes) -> None:
        # Leases that were watched and not renewed. One that is renewed later has another time.
        expired: set[tuple[str, float]] = set()
        for _ in range(_ATTEMPTS):
            self._file.write(content)
            leases = {entry.location.name: entry for entry in _of_runs(self.folder, _SUFFIX)}
            own = leases.pop(self._file.name, None)
            # Ages are read off the file system's clock, which two machines have in common.
            now = own.modified if own else time.time()
            owners = [
                (lease, _owner_runs(lease, now))
                for lease in leases.values()
                if (lease.location.name, lease.modified) not in expired
            ]
            if own and all(runs is False for _, runs in owners):
                for dead in leases.values():
                    dead.location.delete()
                return
            # Two runs that start together see each other. Both step back, and one returns first.
            self._file.delete()
            unknown = [lease for lease, runs in owners if runs is None]
            if unknown and not any(runs for _, runs in owners):
                if self._sees_a_renewal(unknown, now):
                    break
                expired |= {(lease.location.name, lease.modified) for lease in unknown}
            time.sleep(random.SystemRandom().uniform(0, 0.4))
        raise InputError(
            f"Another run is writing to {self.folder}. Wait for it, or choose another --out."
        )

    def _sees_a_renewal(self, leases: list[Entry], now: float) -> bool:
        """Watch `leases` until one is renewed, or all are released or have expired."""
        age = max(now - max(lease.modified for lease in leases), 0)
        deadline = time.monotonic() + EXPIRE_SECONDS - age
        log.info(
            "Waiting up to %.0f s to see whether another run in %s is alive",
            EXPIRE_SECONDS - age,
            self.folder,
        )
        seen = {lease.location.name: lease.modified for lease in leases}
        while time.monotonic() < deadline:
            time.sleep(RENEW_SECONDS / _POLLS_PER_RENEWAL)
            left = [each for each in _of_runs(self.folder, _SUFFIX) if each.location.name in seen]
            if any(each.modified != seen[each.location.name] for each in left):
                return True
            if not left:
                break
        return False

    @contextmanager
    def _renewed(self, content: bytes) -> Iterator[None]:
        stop = threading.Event()

        def renew() -> None:
            while not stop.wait(RENEW_SECONDS):
                with suppress(Exception):  # The next renewal may succeed; `confirm` decides.
                    if self._file.exists():
                        self._file.write(content)

        renewer = threading.Thread(target=renew, daemon=True)
        renewer.start()
        try:
            yield
        finally:
            stop.set()
            renewer.join()


def private_folders(folder: Location) -> list[Location]:
    """The private folders of runs that are under way in `folder`, or that died there."""
    return [entry.location for entry in _of_runs(folder, "")]


def _of_runs(folder: Location, suffix: str) -> list[Entry]:
    name = re.compile(_RUN.pattern + re.escape(suffix))
    return [entry for entry in folder.children() if name.fullmatch(entry.location.name)]


def _owner_runs(lease: Entry, now: float) -> bool | None:
    """Whether the lease's owner is alive, or None if only waiting can tell."""
    # A lease can't be read while it is being renewed or released.
    with suppress(OSError, ValueError, KeyError, TypeError):
        owner = json.loads(lease.location.read())
        if owner["host"] == socket.gethostname():
            abandoned = is_abandoned(Path(owner["witness"]))
            if abandoned is not None:
                return not abandoned
    return None if now - lease.modified < EXPIRE_SECONDS else False
