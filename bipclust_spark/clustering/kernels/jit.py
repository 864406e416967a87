"""How kernels are compiled with Numba, and where their random numbers come from."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable, Iterator
from functools import cache
from importlib.resources import files
from typing import Any, TypeVar

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# No fast-math: fused or reordered arithmetic would make results differ between processors.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
_COMPILED = re.compile(rb"^(@(kernel|nonallocating|inline)$|from numba)", re.MULTILINE)


def _accepted(options: dict[str, Any]) -> dict[str, Any]:
    """These options if this Numba compiles with them, and else none. They change only speed."""
    try:
        numba.njit("void()", **options)(lambda: None)
    except Exception:  # No type is promised for the failure of an option that is not public.
        return {}
    return options


_NO_COUNTING = _accepted({"_nrt": False})
INLINE_OPTIONS = _OPTIONS | _NO_COUNTING | _accepted({"forceinline": True})


@cache
def source_digest() -> str:
    """A digest of all the source that kernels are compiled from, to name their cached code.

    Numba invalidates a cached function only when its own file changes. Without the digest, it would
    keep stale copies of the functions that it calls in other files. It covers Numba's version too,
    so that the name of a cached file tells whether it can be loaded.
    """
    model = files("bipclust_spark.graph") / "model.py"
    compiled = [text for text in _sources(files(__package__)) if _COMPILED.search(text)]
    parts = [*compiled, model.read_bytes(), numba.__version__.encode()]
    return hashlib.blake2b(b"".join(parts), digest_size=4).hexdigest()


def _sources(folder: Any) -> Iterator[bytes]:
    """The Python files at any depth below `folder`, which may lie in a zip file."""
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_dir():
            yield from _sources(entry)
        elif entry.name.endswith(".py"):
            yield entry.read_bytes()


def kernel(function: Function, **options: Any) -> Function:
    """Compile on first use, and keep the machine code between runs if a folder is writable."""
    function.__qualname__ += f"_{source_digest()}"
    try:
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS, **options)(function)


def nonallocating(function: Function) -> Function:
    """A kernel that allocates no array, and is compiled without Numba's reference counting."""
    return kernel(function, **_NO_COUNTING)


def inline(function: Function) -> Function:
    """A nonallocating kernel that is inlined into its callers."""
    return numba.njit(**INLINE_OPTIONS)(function)


@inline
def draw(seed: int, counter: int) -> float:
    """A uniform number in (0, 1) that depends on its two arguments alone (SplitMix64)."""
    bits = np.uint64(seed) + np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (np.float64((bits ^ (bits >> np.uint64(31))) >> np.uint64(12)) + 0.5) / 2.0**52


@kernel
def draws(seed: int, counters: np.ndarray) -> np.ndarray:
    """The `draw` of each of `counters`."""
    values = np.empty(len(counters))
    for index in range(len(counters)):
        values[index] = draw(seed, counters[index])
    return values


def uniform(seed: int, count: int) -> np.ndarray:
    """Uniform random numbers that, unlike those of NumPy, stay the same in every release."""
    return draws(seed, np.arange(count))


def derive(seed: int, *purpose: object) -> int:
    """An independent seed for one `purpose`, which is any sequence of names and numbers."""
    digest = hashlib.blake2b("/".join(map(str, (seed, *purpose))).encode(), digest_size=7)
    return int.from_bytes(digest.digest(), "big")
