"""Progress and warnings, sent through `logging` so that the host decides where they show."""

from __future__ import annotations

import logging
import os
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from bipclust_spark.redaction import redact

log = logging.getLogger("bipclust")

REMINDER_SECONDS = 30


@contextmanager
def step(name: str) -> Iterator[None]:
    """Announce a stage of long work. A handler finds its duration in `record.seconds`."""
    log.info("%s", name)
    start = time.perf_counter()
    yield
    seconds = time.perf_counter() - start
    log.debug("%s took %.1f s", name, seconds, extra={"step": name, "seconds": seconds})


@contextmanager
def on_stderr() -> Iterator[None]:
    """Show stages and warnings on standard error, and a reminder whenever a stage is long."""
    display, stop, level = _Display(), threading.Event(), log.level
    reminders = threading.Thread(target=display.remind_until, args=(stop,), daemon=True)
    log.addHandler(display)
    log.setLevel(level or (logging.DEBUG if os.environ.get("BIPCLUST_DEBUG") else logging.INFO))
    reminders.start()
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pyspark")
            yield
    finally:
        stop.set()
        reminders.join()
        log.removeHandler(display)
        log.setLevel(level)


class _Display(logging.StreamHandler):
    """Stages with the time since the start; warnings and errors by name."""

    def __init__(self) -> None:
        super().__init__(sys.stderr)
        self._start = self._spoke = time.time()
        self._stage = ""

    def format(self, record: logging.LogRecord) -> str:
        text = redact(record.getMessage())
        if record.levelno >= logging.WARNING:
            return f"{record.levelname.lower()}: {text}"
        self._spoke = record.created
        if not hasattr(record, "reminder"):
            self._stage = text
        minutes, seconds = divmod(int(record.created - self._start), 60)
        return f"[{minutes}:{seconds:02}] {text}"

    def remind_until(self, stop: threading.Event) -> None:
        while not stop.wait(REMINDER_SECONDS / 10):
            if self._stage and time.time() - self._spoke > REMINDER_SECONDS:
                log.info("%s (still running)", self._stage, extra={"reminder": True})
