"""Progress and warnings, sent through `logging` so that the host decides where they show."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger("bipclust")


@contextmanager
def step(name: str) -> Iterator[None]:
    """Announce a stage of long work. A handler finds its duration in `record.seconds`."""
    log.info("%s", name)
    start = time.perf_counter()
    yield
    seconds = time.perf_counter() - start
    log.debug("%s took %.1f s", name, seconds, extra={"step": name, "seconds": seconds})
