"""Shuffle rows in parcels of Arrow columns. Row by row, the JVM takes several times as long."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame

from bipclust_spark.clustering.blockwise.messages import groups

_HELD_BYTES = 32 << 20  # A task gathers this much before it sends a parcel to each receiver.


def in_parcels(rows: DataFrame) -> DataFrame:
    """Rows of `to` and `body`, each of which holds many of the `rows` with that number in `to`."""
    return rows.mapInArrow(_parcels, "to int, body binary")


def rows_in(parcels: pd.DataFrame) -> pd.DataFrame:
    """The rows in these parcels, in any order."""
    tables = [pa.ipc.open_stream(pa.py_buffer(body)).read_all() for body in parcels["body"]]
    return pa.concat_tables(tables).to_pandas()


def _parcels(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for table in _gathered(batches):
        columns = table.drop_columns(["to"]).combine_chunks()
        numbers, places = zip(*groups(table["to"].to_numpy()), strict=True)
        bodies = [_serialized(columns.take(each)) for each in places]
        arrays = [pa.array(numbers, pa.int32()), pa.array(bodies, pa.binary())]
        yield pa.RecordBatch.from_arrays(arrays, ["to", "body"])


def _gathered(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    held, size = [], 0
    for batch in filter(len, batches):
        held.append(batch)
        size += batch.nbytes
        if size >= _HELD_BYTES:
            yield pa.Table.from_batches(held)
            held, size = [], 0
    if held:
        yield pa.Table.from_batches(held)


def _serialized(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as stream:
        stream.write_table(table)
    return bytes(sink.getvalue())
