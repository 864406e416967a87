"""Spread work over this process's cores. Their number never changes a result."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")


def all_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Crew:
    """Threads for the length of a `with` block. A crew of one works in the calling thread."""

    def __init__(self, cores: int) -> None:
        self._cores, self._pool = cores, ThreadPoolExecutor(cores)

    def __enter__(self) -> Crew:
        return self

    def __exit__(self, *error: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def map(self, work: Callable[[Task], Result], tasks: Iterable[Task]) -> list[Result]:
        return list((self._pool.map if self._cores > 1 else map)(work, tasks))

    def share(self, work: Callable[[int, int], Result], span: range) -> list[Result]:
        """Call work(first, stop) on one part of `span` a core."""
        ends = [span.start + len(span) * part // self._cores for part in range(self._cores + 1)]
        return self.map(lambda part: work(*part), itertools.pairwise(ends))
