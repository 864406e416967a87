"""Spread work over the cores of this process. Their number never changes a result."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")


def all_cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class ThreadPool:
    """Threads that live as long as a `with` statement. With one core, no thread is started."""

    def __init__(self, cores: int) -> None:
        self._cores, self._pool = cores, ThreadPoolExecutor(cores)

    def __enter__(self) -> ThreadPool:
        return self

    def __exit__(self, *error: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def map(self, work: Callable[[Task], Result], tasks: Iterable[Task]) -> list[Result]:
        """The results of `work` for all `tasks`, in their order."""
        return list((self._pool.map if self._cores > 1 else map)(work, tasks))

    def map_ranges(self, work: Callable[[int, int], Result], span: range) -> list[Result]:
        """Split `span` into one range per core, and call `work(first, stop)` on each."""
        ends = [span.start + len(span) * part // self._cores for part in range(self._cores + 1)]
        return self.map(lambda part: work(*part), itertools.pairwise(ends))
