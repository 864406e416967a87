"""Files behind the Hadoop file systems of a classic session, with that session's credentials."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from bipclust_spark.errors import InputError
from bipclust_spark.filesystems.location import Entry, Location
from bipclust_spark.redaction import redact, redact_error


def _configuration(spark: SparkSession) -> Any:
    """Hadoop's settings with the session's on top, as Spark's own readers see them."""
    return spark._jsparkSession.sessionState().newHadoopConf()


def default_file_system(spark: SparkSession) -> str:
    """The scheme that Spark gives a path without one."""
    return str(_configuration(spark).get("fs.defaultFS", "file:")).partition(":")[0]


class _Handles(NamedTuple):
    """Handles into the JVM, looked up once because each dot of a class name is a round trip."""

    files: Any
    path: Any
    streams: Any


class HadoopLocation(Location):
    def __init__(self, handles: _Handles, uri: str) -> None:
        self._handles = handles
        self._files = handles.files
        self._path = handles.path(uri)
        self.uri = self._path.toString()

    @classmethod
    def of(cls, spark: SparkSession, path: str) -> HadoopLocation:
        jvm: Any = spark._jvm
        path_class = jvm.org.apache.hadoop.fs.Path
        try:
            file_system = path_class(path).getFileSystem(_configuration(spark))
            uri = file_system.makeQualified(path_class(path)).toString()
        except (Py4JJavaError, PySparkException) as error:
            raise InputError(f"Spark can't open {redact(path)}: {cause_of(error, path)}") from None
        return cls(_Handles(file_system, path_class, jvm.org.apache.commons.io.IOUtils), uri)

    def at(self, uri: str) -> HadoopLocation:
        return HadoopLocation(self._handles, uri)

    def stat(self) -> Entry | None:
        try:
            with self._os_errors():
                return self._entry(self._files.getFileStatus(self._path), self)
        except FileNotFoundError:
            return None

    def children(self) -> list[Entry]:
        entry = self.stat()
        if entry is None or not entry.is_folder:
            return []
        with self._os_errors():
            listed = self._files.listStatus(self._path)
            return [self._entry(each, self / each.getPath().getName()) for each in listed]

    def read(self, size: int | None = None) -> bytes:
        return self._read(slice(size))

    def tail(self, size: int) -> bytes:
        return self._read(slice(-size, None))

    def _read(self, part: slice) -> bytes:
        with self._os_errors():
            start, stop, _ = part.indices(self._files.getFileStatus(self._path).getLen())
            stream = self._files.open(self._path)
            try:
                if start:
                    stream.seek(start)
                # Java 8 has no readNBytes, and Py4J can't hand over a buffer to be filled.
                return bytes(self._handles.streams.readFully(stream, stop - start))
            finally:
                stream.close()

    def write(self, data: bytes) -> None:
        with self._os_errors():
            stream = self._files.create(self._path, True)
            try:
                stream.write(bytearray(data))
                # HDFS syncs only an open stream. An object store is durable once it is closed.
                if stream.hasCapability("hsync"):
                    stream.hsync()
            finally:
                stream.close()

    def rename(self, target: Location) -> None:
        with self._os_errors():
            destination = self._handles.path(target.uri)
            self._files.mkdirs(destination.getParent())
            if not self._files.rename(self._path, destination):
                raise OSError(f"Can't rename {self} to {target}.")

    def delete(self) -> None:
        with self._os_errors():
            if not self._files.delete(self._path, True) and self.exists():
                raise OSError(f"Can't delete {self}.")

    @staticmethod
    def _entry(status: Any, location: Location) -> Entry:
        modified = status.getModificationTime() / 1000
        return Entry(location, status.isDirectory(), status.getLen(), modified)

    @contextmanager
    def _os_errors(self) -> Iterator[None]:
        try:
            yield
        except (Py4JJavaError, PySparkException) as error:
            cause = cause_of(error, self.uri)
            kind = FileNotFoundError if "FileNotFoundException" in cause else OSError
            raise kind(f"{self}: {cause}") from None


def cause_of(error: Exception, path: str) -> str:
    """The first line of an error that the JVM raised about `path`, without credentials."""
    text = error.java_exception.toString() if isinstance(error, Py4JJavaError) else str(error)
    return redact_error(text, path)
