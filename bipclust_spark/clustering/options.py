"""What to search for, and with what means."""

from __future__ import annotations

from dataclasses import dataclass

from bipclust_spark.clustering.kernels.rivals.designs import RIVALS
from bipclust_spark.clustering.spark.components import Components
from bipclust_spark.graph.model import NORMALIZED, Model

METHODS = ("leak", "aydin", *RIVALS)


@dataclass(frozen=True)
class Search:
    clusters: int
    effort: str = "default"
    method: str = "leak"
    seed: int = 0
    max_ratio: float = 1.1
    task_edges: int | None = None
    model: Model = NORMALIZED
    components: Components | None = None
