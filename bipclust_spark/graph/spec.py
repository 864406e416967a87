"""How a log becomes a graph. A design stores this, and the commands after it inherit it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

from bipclust_spark.graph.model import Model


@dataclass(frozen=True)
class GraphSpec:
    """The log's columns, and the paper's two normalizations. Each field is the setting of its name.

    A `weight` of None means the column called weight if there is one, and else 1 for each row.
    """

    unit: str = "unit"
    item: str = "item"
    weight: str | None = None
    normalize_dose: bool = True
    normalize_exposure: bool = True
    time: str | None = None
    time_format: str | None = None

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> GraphSpec:
        """The spec among these settings."""
        return cls(**{each.name: values[each.name] for each in fields(cls) if each.name in values})

    @classmethod
    def of_design(cls, summary: Mapping[str, Any]) -> GraphSpec:
        """The spec of a stored design. The first release kept it only among the settings."""
        return cls.of(summary.get("graph") or summary.get("settings", {}))

    @property
    def model(self) -> Model:
        return Model(normalize_dose=self.normalize_dose, normalize_exposure=self.normalize_exposure)

    def record(self) -> dict[str, Any]:
        """The spec as a result stores it, under `graph`."""
        return asdict(self)
