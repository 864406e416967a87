"""What the footer of a Parquet file says about its columns, and whether Spark can read each.

Spark's own inference fails for a whole file if one column, wanted or not, has a type that Spark
lacks. Given a schema it opens only the columns named there, and takes the types on trust.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Literal, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import types as T

from bipclust_spark.errors import InputError
from bipclust_spark.filesystems.local import LocalLocation
from bipclust_spark.io.folders.files import DataFile

_FIRST_TAIL, _MAX_FOOTER_BYTES = 1 << 16, 64 << 20
_PHYSICAL: dict[str, T.DataType] = {
    "BOOLEAN": T.BooleanType(),
    "INT32": T.IntegerType(),
    "INT64": T.LongType(),
    "INT96": T.TimestampType(),
    "FLOAT": T.FloatType(),
    "DOUBLE": T.DoubleType(),
    "BYTE_ARRAY": T.BinaryType(),
    "FIXED_LEN_BYTE_ARRAY": T.BinaryType(),
}
# Spark has no unsigned integers, and reads each as the next wider type.
_UNSIGNED = {32: T.LongType(), 64: T.DecimalType(20, 0)}


class StoredColumn(NamedTuple):
    """A top-level column. `read_as` is the type to ask Spark for, or None if there is none.

    `special` marks the columns that need more than that. One is the "row number": an index of
    pandas that is not stored at all.
    """

    name: str
    read_as: T.DataType | None
    special: Literal["uuid", "nanoseconds", "nested", "row number"] | None = None


class Footer:
    """The metadata of one Parquet file."""

    def __init__(self, file: DataFile) -> None:
        with refusing_damage():
            self.metadata = _read_metadata(file)
            schema = self.metadata.schema
            leaves = [schema.column(at) for at in range(len(schema))]
            # The leaves of lists and structs have longer paths than names.
            self._flat = {
                leaf.name: at
                for at, leaf in enumerate(leaves)
                if leaf.path == leaf.name and not leaf.max_repetition_level
            }
            names = schema.to_arrow_schema().names
        self.range_index = _range_index(self.metadata, names)
        columns = [
            _describe(leaves[self._flat[name]])
            if name in self._flat
            else StoredColumn(name, None, "nested")
            for name in names
        ]
        if self.range_index:
            columns.append(StoredColumn(self.range_index["name"], None, "row number"))
        self.columns = tuple(columns)

    def chunks(self, name: str) -> list[Any]:
        """The metadata of a column in each group of rows."""
        groups = range(self.metadata.num_row_groups if name in self._flat else 0)
        return [self.metadata.row_group(at).column(self._flat[name]) for at in groups]

    def obstacle(self, column: StoredColumn, spark_version: tuple[int, ...]) -> str | None:
        """What keeps Spark from reading a column, if anything does."""
        if column.special == "row number":
            return "is a range index of pandas"
        if column.read_as is None:
            kind = self.metadata.schema.to_arrow_schema().field(column.name).type
            return f"is of type {str(kind)[:60]}"
        if not self.metadata.num_row_groups:
            return None
        chunk = self.metadata.row_group(0).column(self._flat[column.name])
        if chunk.compression in ("BROTLI", "LZO"):
            return f"is compressed with {chunk.compression.lower()}"
        if "BYTE_STREAM_SPLIT" in chunk.encodings and spark_version < (4, 3):
            return "is encoded with BYTE_STREAM_SPLIT"
        return None


@contextmanager
def refusing_damage() -> Iterator[None]:
    """Turn PyArrow's complaints about a file's content into a refusal."""
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        if isinstance(error, OSError) and error.errno is not None:
            raise
        cause = str(error).partition("\n")[0][:120]
        raise InputError(
            f"it is damaged, or no Parquet file; was it cut short? PyArrow says: {cause}"
        ) from None


def _read_metadata(file: DataFile) -> Any:
    if isinstance(file.location, LocalLocation):
        with file.location.path.open("rb") as stream:
            return pq.read_metadata(stream)
    tail = file.location.tail(_FIRST_TAIL)
    size = int.from_bytes(tail[-8:-4], "little") + 8  # The file ends with this length and PAR1.
    if len(tail) < size <= min(file.size, _MAX_FOOTER_BYTES):
        tail = file.location.tail(size)
    return pq.read_metadata(pa.BufferReader(b"PAR1" + tail))


def _describe(leaf: Any) -> StoredColumn:
    name, logical = leaf.name, leaf.logical_type
    physical = _PHYSICAL[leaf.physical_type]
    match logical.type:
        case "STRING" | "ENUM" | "JSON":
            return StoredColumn(name, T.StringType())
        case "DATE":
            return StoredColumn(name, T.DateType())
        case "UUID":
            return StoredColumn(name, T.BinaryType(), "uuid")
        case "DECIMAL" if leaf.precision <= 38:
            return StoredColumn(name, T.DecimalType(leaf.precision, leaf.scale))
        case "INT":
            details = json.loads(logical.to_json())
            wider = None if details["isSigned"] else _UNSIGNED.get(details["bitWidth"])
            return StoredColumn(name, wider or physical)
        case "TIMESTAMP":
            details = json.loads(logical.to_json())
            if details["timeUnit"] == "nanoseconds":
                return StoredColumn(name, T.LongType(), "nanoseconds")
            is_instant = details["isAdjustedToUTC"]
            return StoredColumn(name, T.TimestampType() if is_instant else T.TimestampNTZType())
    is_bare = str(logical) in ("None", "Null")
    return StoredColumn(name, physical if is_bare else None)


def _range_index(metadata: Any, names: Sequence[str]) -> dict[str, Any] | None:
    """pandas stores a named index of evenly spaced integers only as its start and step."""
    with suppress(ValueError, LookupError, TypeError):
        (index,) = json.loads(metadata.metadata[b"pandas"])["index_columns"]
        rows = len(range(index["start"], index["stop"], index["step"]))
        if isinstance(index["name"], str) and index["name"] not in names:
            return dict(index) if rows == metadata.num_rows else None
    return None
