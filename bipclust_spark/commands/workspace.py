"""What a command works with: a session, scratch space and the folder of its result."""

from __future__ import annotations

import atexit
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from urllib.parse import unquote, urlsplit

from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession

from bipclust_spark.errors import InputError
from bipclust_spark.filesystems.locate import Location, locate, needs_spark
from bipclust_spark.session import get_spark, running_spark
from bipclust_spark.settings import OutputSettings, Settings, Source
from bipclust_spark.store.folder import ResultFolder
from bipclust_spark.store.scratch import Scratch


@dataclass(frozen=True)
class Workspace:
    """`output` is None unless the settings name an `out`."""

    settings: Settings
    spark: SparkSession
    scratch: Scratch
    output: ResultFolder | None

    def keep(self, frame: DataFrame, name: str) -> DataFrame:
        """Compute a table that the caller gets, so that it outlives the run's scratch.

        With an output it is staged as the table `name`, to be read from the output once that is
        published. Without one it lasts until Python exits.
        """
        if self.output is not None:
            return self.output.stage(name, frame)
        lasting = Scratch(self.spark, self.settings.scratch)
        atexit.register(lasting.close)
        return lasting.checkpoint(frame, name)


@contextmanager
def workspace(
    settings: Settings, marker: str | None = None, tables: tuple[str, ...] = ()
) -> Iterator[Workspace]:
    """Open all three for a result whose JSON is `marker`, beside the Parquet folders `tables`."""
    spark = session_of(settings)
    with ExitStack() as stack:
        output = None
        if marker is not None and isinstance(settings, OutputSettings):
            output = stack.enter_context(result_folder(settings, marker, tables, spark))
        scratch = Scratch(spark, settings.scratch, fallback=output.private if output else None)
        yield Workspace(settings, spark, stack.enter_context(scratch), output)


@contextmanager
def result_folder(
    settings: OutputSettings,
    marker: str,
    tables: tuple[str, ...] = (),
    spark: SparkSession | None = None,
) -> Iterator[ResultFolder | None]:
    """Open the output alone. This starts no Spark for a local folder."""
    if settings.out is None:
        yield None
        return
    spark = spark or (get_spark(settings.master) if needs_spark(settings.out) else running_spark())
    folder = locate(spark, settings.out)
    output = ResultFolder(folder, marker, tables, settings.overwrite)
    with ExitStack() as stack:
        try:
            for name, source in settings.sources().items():
                for place in _places_near(folder, spark, source):
                    output.refuse_input("--" + name.replace("_", "-"), place)
            stack.enter_context(output.opened())
        except (PermissionError, NotADirectoryError, FileExistsError, FileNotFoundError) as error:
            raise InputError(f"Can't write to --out {folder}: {error.strerror or error}.") from None
        yield output


def session_of(settings: Settings) -> SparkSession:
    """The session of the DataFrames among the inputs, else the one that `--master` asks for."""
    for source in settings.sources().values():
        if (spark := getattr(source, "sparkSession", None)) is not None:
            return spark
    return get_spark(settings.master)


def _places_near(folder: Location, spark: SparkSession | None, source: Source) -> list[Location]:
    """The files and folders of `source` that are on the file system of `folder`."""
    if isinstance(source, str) and not source.startswith("table:"):
        place = locate(spark, source)
        is_near = urlsplit(place.uri).scheme == urlsplit(folder.uri).scheme
        return [entry.location for entry in place.matches()] if is_near else []
    files: list[str] = []
    if hasattr(source, "inputFiles") and folder.exists():
        with suppress(PySparkException):  # Not every Connect server tells.
            files = source.inputFiles()
    return [locate(spark, unquote(file)) for file in files if f"/{folder.name}/" in unquote(file)]
