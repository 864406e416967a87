"""URIs under Spark Connect, where there is no JVM to ask.

The server lists and reads files for us, with its own credentials. It can't rename, delete or write
a single file, so a result folder also needs Arrow's file system for that scheme on the client.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from urllib.parse import unquote

from pyarrow import ArrowException, fs
from pyspark.errors import PySparkException
from pyspark.sql import Column, Row, SparkSession
from pyspark.sql import functions as F

from bipclust_spark.errors import InputError
from bipclust_spark.filesystems.location import Entry, Location
from bipclust_spark.redaction import redact, redact_error

_ARROW_SCHEMES = {"s3a": "s3", "s3n": "s3"}


class _Client:
    """Arrow's file system for one bucket or host, opened only when something needs it."""

    def __init__(self, spark: SparkSession, uri: str) -> None:
        self.spark = spark
        self._uri = uri
        scheme, _, rest = uri.partition(":")
        authority = "//" + rest[2:].partition("/")[0] if rest.startswith("//") else ""
        self.root = f"{scheme}:{authority}"
        self._arrow_root = f"{_ARROW_SCHEMES.get(scheme, scheme)}:{authority}/"

    @cached_property
    def opened(self) -> tuple[fs.FileSystem, str]:
        try:
            return fs.FileSystem.from_uri(self._arrow_root)
        except (ArrowException, OSError):
            raise InputError(
                f"Under Spark Connect this client can't manage files at {redact(self._uri)}. "
                "Use a path that both sides see, such as /Volumes/..., or --scratch table:SCHEMA."
            ) from None


def remote_location(spark: SparkSession, uri: str) -> Location:
    return RemoteLocation(_Client(spark, uri), uri)


class RemoteLocation(Location):
    def __init__(self, client: _Client, uri: str) -> None:
        self._client = client
        self.uri = uri.rstrip("/")

    def at(self, uri: str) -> RemoteLocation:
        return RemoteLocation(self._client, uri)

    def find(self) -> list[Entry]:
        for pattern in dict.fromkeys([self.pattern, self.uri]):
            if rows := self._on_server([pattern], "path", "length", "modificationTime"):
                return [
                    Entry(self.at(unquote(path)), False, length, modified.timestamp())
                    for path, length, modified in rows
                ]
        return []

    def read_many(self, locations: Sequence[Location], size: int) -> list[bytes]:
        rows = self._on_server([location.pattern for location in locations], "path", _head(size))
        found = {unquote(path): bytes(head) for path, head in rows}
        return [found.get(location.uri, b"") for location in locations]

    def _on_server(self, patterns: list[str], *columns: Column | str) -> list[Row]:
        """A row for each file at or below `patterns`."""
        reader = self._client.spark.read.format("binaryFile").option("recursiveFileLookup", True)
        try:
            return reader.load(patterns).select(*columns).collect()
        except PySparkException as error:
            if "PATH_NOT_FOUND" in str(error):
                return []
            cause = redact_error(str(error), self.uri)
            raise InputError(f"Spark can't open {self}: {cause}") from None

    @property
    def _files(self) -> fs.FileSystem:
        return self._client.opened[0]

    @property
    def _path(self) -> str:
        return self._client.opened[1].rstrip("/") + self.uri.removeprefix(self._client.root)

    def stat(self) -> Entry | None:
        info = self._files.get_file_info(self._path)
        return None if info.type == fs.FileType.NotFound else _entry(info, self)

    def children(self) -> list[Entry]:
        entry = self.stat()
        if entry is None or not entry.is_folder:
            return []
        listed = self._files.get_file_info(fs.FileSelector(self._path))
        return [_entry(info, self / info.base_name) for info in listed]

    def read(self, size: int | None = None) -> bytes:
        rows = self._on_server([self.pattern], _head(size))
        if not rows:  # Spark passes over empty files, and over names that start with "_".
            return self._read_here(size)
        return bytes(rows[0][0])

    def _read_here(self, size: int | None) -> bytes:
        try:
            files = self._files
        except InputError:
            raise FileNotFoundError(str(self)) from None
        with files.open_input_stream(self._path, compression=None) as stream:
            return stream.read(size)

    def write(self, data: bytes) -> None:
        self._files.create_dir(self._path.rpartition("/")[0])
        with self._files.open_output_stream(self._path, compression=None) as stream:
            stream.write(data)

    def rename(self, target: Location) -> None:
        destination = self.at(target.uri)._path
        self._files.create_dir(destination.rpartition("/")[0])
        self._files.move(self._path, destination)

    def delete(self) -> None:
        if entry := self.stat():
            remove = self._files.delete_dir if entry.is_folder else self._files.delete_file
            remove(self._path)


def _head(size: int | None) -> Column:
    return F.col("content") if size is None else F.substring("content", 1, size)


def _entry(info: fs.FileInfo, location: Location) -> Entry:
    is_folder = info.type == fs.FileType.Directory
    return Entry(location, is_folder, info.size or 0, (info.mtime_ns or 0) / 1e9)
