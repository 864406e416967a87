"""The groups of settings that commands share, and how a settings object comes to be.

A command's settings class is a frozen dataclass that inherits the groups it needs. A value given
as a flag or keyword wins over the YAML file, which wins over the default.
"""

from __future__ import annotations

import difflib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from bipclust_spark.errors import InputError
from bipclust_spark.graph.model import Model
from bipclust_spark.io.config import read_config
from bipclust_spark.io.tables import Dialect, Source
from bipclust_spark.limits import MAX_CLUSTERS, MAX_SEED
from bipclust_spark.options import Place, option, options_of
from bipclust_spark.redaction import redact

__all__ = [
    "MAX_CLUSTERS",
    "MAX_SEED",
    "EdgeSettings",
    "OutputSettings",
    "Place",
    "ReaderSettings",
    "SearchSettings",
    "Settings",
    "Source",
    "option",
    "resolve",
]


@dataclass(frozen=True)
class Settings:
    """What every command takes. A subclass adds checks across its fields in `check`."""

    config: Place | None = option(
        "a YAML file whose keys are these flags; a flag wins",
        default=None,
        metavar="FILE",
        recorded=False,
    )
    master: str | None = option(
        "Spark master or sc:// address (default: the session that is there, else local[*])",
        default=None,
        metavar="URL",
        recorded=False,
    )
    scratch: Place | None = option(
        "where stages are kept during the run: a folder that executors reach, or "
        "table:catalog.schema (default: a temporary folder; on a cluster, inside --out)",
        default=None,
        metavar="PATH",
        recorded=False,
    )

    def __post_init__(self) -> None:
        for name, declared in options_of(type(self)).items():
            object.__setattr__(self, name, declared.read(getattr(self, name)))
        self.check()

    def check(self) -> None:
        """Raise `InputError` if the settings contradict each other."""

    def sources(self) -> dict[str, Source]:
        """The inputs that were given, by setting."""
        names = (name for name, declared in options_of(type(self)).items() if declared.is_source)
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def record(self) -> dict[str, Any]:
        """The settings as a result stores them: plain JSON values, with no credentials."""
        values = {
            name: getattr(self, name)
            for name, declared in options_of(type(self)).items()
            if declared.recorded
        }
        lists = {name: list(value) for name, value in values.items() if isinstance(value, tuple)}
        sources = {
            name: redact(source) if isinstance(source, str) else "DataFrame"
            for name, source in self.sources().items()
        }
        return values | lists | sources

    def identity(self, **fingerprints: Any) -> dict[str, Any]:
        """What makes a result: the settings, with fingerprints of the data for its paths."""
        sources = {name for name, declared in options_of(type(self)).items() if declared.is_source}
        command = {"command": type(self).__module__.rpartition(".")[2]}
        return command | self.record() | dict.fromkeys(sources) | fingerprints


@dataclass(frozen=True)
class OutputSettings(Settings):
    """Where the result goes. The command line requires `--out`; Python does not."""

    out: Place | None = option(
        "the folder for the result", default=None, metavar="DIR", recorded=False
    )
    overwrite: bool = option(
        "replace an earlier result in --out that has other data or settings",
        default=False,
        recorded=False,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if str(self.out).startswith("table:"):
            raise InputError("--out must be a folder, not a table: a result is several files.")


@dataclass(frozen=True)
class ReaderSettings(Settings):
    """What settles a CSV file that can be read in two ways."""

    encoding: str | None = option(
        "text encoding of CSV files (default: detected)", default=None, metavar="NAME"
    )
    delimiter: str | None = option(
        "field separator of CSV files (default: detected)", default=None, metavar="CHAR"
    )
    decimal: str | None = option(
        "decimal mark in CSV files, '.' or ',' (default: detected)", default=None, metavar="CHAR"
    )

    @property
    def dialect(self) -> Dialect:
        return Dialect(encoding=self.encoding, delimiter=self.delimiter, decimal=self.decimal)


@dataclass(frozen=True)
class EdgeSettings(ReaderSettings):
    """How a log becomes a graph of shares."""

    unit: str = option("the column of units, which get an arm", default="unit", metavar="COLUMN")
    item: str = option("the column of items, which units share", default="item", metavar="COLUMN")
    weight: str | None = option(
        "the column of weights (default: weight if there is one, else each row counts 1)",
        default=None,
        metavar="COLUMN",
    )
    normalize_dose: bool = option(
        "an item's dose is the weighted mean of its units' arms, not the sum", default=True
    )
    normalize_exposure: bool = option(
        "a unit's exposure is the weighted mean of its items' doses, not the sum", default=True
    )

    @property
    def model(self) -> Model:
        return Model(normalize_dose=self.normalize_dose, normalize_exposure=self.normalize_exposure)


@dataclass(frozen=True)
class SearchSettings(Settings):
    """How clusters are searched for."""

    seed: int = option(
        "seed of the search and of the arms", default=0, metavar="N", minimum=0, maximum=MAX_SEED
    )
    effort: Literal["fast", "default", "best"] = option("how long to search", default="default")
    max_ratio: float = option(
        "the most that largest / smallest cluster may be", default=1.1, metavar="R", minimum=1
    )
    task_edges: int | None = option(
        "the most edges that one process holds (default: what fits its memory)",
        default=None,
        metavar="N",
        minimum=1,
    )


S = TypeVar("S", bound=Settings)


def resolve(settings: type[S], given: Mapping[str, Any]) -> S:
    """Build `settings` from flags or keywords, and from the YAML file that they name."""
    options = options_of(settings)
    values = {name: value for name, value in given.items() if value is not None}
    _refuse_unknown(values, settings, "setting")
    if "config" in values:
        path = options["config"].read(values["config"])
        stored = read_config(path)
        _refuse_unknown(stored, settings, f"key in {path}")
        values = {name: value for name, value in stored.items() if value is not None} | values
    missing = [each.flag for name, each in options.items() if each.required and name not in values]
    if missing:
        raise InputError(f"{', '.join(missing)} {'is' if len(missing) == 1 else 'are'} required.")
    return settings(**values)


def _refuse_unknown(values: Mapping[str, Any], settings: type, what: str) -> None:
    known = list(options_of(settings))
    for name in values:
        if name not in known:
            close = difflib.get_close_matches(name[:80], known, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Known: {', '.join(known)}."
            raise InputError(f"Unknown {what}: {name[:80]!r}. {hint}")
