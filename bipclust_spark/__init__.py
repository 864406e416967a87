"""Cluster-randomized designs for one-sided bipartite experiments.

Each name is imported on first use, so that `partition` never loads Spark.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bipclust_spark.version import VERSION

if TYPE_CHECKING:
    from bipclust_spark.errors import InputError as InputError

__version__ = VERSION

_HOMES = {
    "InputError": "errors",
    "partition": "clustering.kernels.partition",
    "design": "commands.design",
    "open_design": "commands.stored",
    "fold": "commands.fold",
    "score": "commands.score",
    "assign": "commands.assign",
    "plan": "commands.plan",
    "analyze": "commands.analyze",
    "compare_designs": "study.compare",
    "fold_graph": "commands.graphframes",
    "clustered_graph": "commands.graphframes",
    "demo": "commands.demo",
    "reproduce": "commands.reproduce",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(_HOMES)
