"""Spread work over the cores of this process. Their number never changes a result."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

Task = TypeVar("Task")
Result = TypeVar("Result")

# To hand a thread fewer edges than this takes longer than to work through them.
_LEAST_EDGES = 30_000


def all_cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class ThreadPool:
    """Threads that live as long as a `with` statement. With one core, no thread is started."""

    def __init__(self, cores: int) -> None:
        self.cores, self._pool = cores, ThreadPoolExecutor(cores)

    def __enter__(self) -> ThreadPool:
        return self

    def __exit__(self, *error: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def map(self, work: Callable[[Task], Result], tasks: Iterable[Task]) -> list[Result]:
        """The results of `work` for all `tasks`, in their order."""
        tasks = list(tasks)
        return list((self._pool.map if min(self.cores, len(tasks)) > 1 else map)(work, tasks))

    def spans(self, start: np.ndarray, most: int | None = None) -> list[tuple[int, int]]:
        """Split rows, whose edges begin at `start`, into at `most` spans that are worth a thread.

        By default there are a few for each core, since some rows take longer than others.
        """
        if most is None:
            most = 4 * self.cores if self.cores > 1 else 1
        return equal_spans(start, max(min(most, int(start[-1]) // _LEAST_EDGES), 1))

    def over(self, start: np.ndarray, work: Callable[[int, int], Result]) -> list[Result]:
        """Call `work(first, stop)` on each of the `spans` of these rows."""
        return self.map(lambda span: work(*span), self.spans(start))


SERIAL = ThreadPool(1)


def equal_spans(start: np.ndarray, count: int) -> list[tuple[int, int]]:
    """At most `count` runs of rows, `first` to `stop`, with about equally many edges."""
    rows = len(start) - 1
    inner = np.searchsorted(start, start[-1] * np.arange(1, count) // count).tolist()
    return list(itertools.pairwise([0, *sorted(set(inner) - {0, rows}), rows]))
