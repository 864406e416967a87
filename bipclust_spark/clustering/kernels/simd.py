"""The innermost operations of the search: arithmetic on eight clusters at once, and prefetching.

LLVM does not vectorize loops as short as a row of clusters, so kernels use the versions in
`intrinsics`. Those rest on Numba's internals. A Numba that lacks them compiles the loops here,
which give the same bits, since each lane is computed on its own.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any

import numba
import numpy as np
from numba.extending import overload

from bipclust_spark.clustering.kernels.jit import INLINE_OPTIONS, Function

LANES = 8


@cache
def _vectorized(name: str, kinds: tuple[Any, ...]) -> Callable[..., Any] | None:
    """The intrinsic of this name, if this Numba can compile a call with these types."""
    try:
        intrinsic = getattr(import_module(f"{__package__}.intrinsics"), name)
        numba.njit([(numba.types.Tuple(kinds),)])(lambda given: intrinsic(*given))
    except Exception:  # Internals can be missing in any way.
        return None
    return intrinsic


def _lanes(loop: Function) -> Function:
    """Let kernels call `loop`, or the intrinsic of its name. They choose as they are compiled."""
    compiled = numba.njit(loop)

    def choose(*given: Any) -> Callable[..., Any]:
        chosen = _vectorized(loop.__name__, given) or compiled
        return lambda *given: chosen(*given)

    overload(loop, jit_options=INLINE_OPTIONS, strict=False)(choose)
    return loop


@_lanes
def add_products(
    total: np.ndarray, at: int, table: np.ndarray, row: int, x: float, y: float
) -> None:
    """total[at:][:8] += x * table[row:][:8] + y * table[row + 8:][:8]."""
    for lane in range(LANES):
        first, second = table[row + lane], table[row + LANES + lane]
        total[at + lane] += first * np.float32(x) + second * np.float32(y)


@_lanes
def add_and_max(
    total: np.ndarray, at: int, u: np.ndarray, x: float, v: np.ndarray, offset: int, y: float
) -> np.float32:
    """total[at:][:8] += x * u[at:][:8] + y * v[offset:][:8]; returns the largest of the eight."""
    largest = np.float32(-np.inf)
    for lane in range(LANES):
        total[at + lane] += u[at + lane] * np.float32(x) + v[offset + lane] * np.float32(y)
        largest = max(largest, total[at + lane])
    return largest


@_lanes
def prefetch(table: np.ndarray, at: int | np.int64) -> None:
    """Have the processor fetch table[at], which will soon be read. Only the intrinsic does."""
