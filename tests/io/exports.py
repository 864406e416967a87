"""The outcomes of eight units, and ways to save and read them."""

import pyarrow as pa
import pyarrow.parquet as pq

from bipclust_spark.io.tables import Dialect, Field, read_table

UNIT, Y = Field("unit", "unit", "id"), Field("y", "y", "number")
UNITS = [f"u{number}" for number in range(1, 9)]
VALUES = [4, 6, 6, 8, 0, 2, 2, 4]
ARMS = ["treatment"] * 4 + ["control"] * 4
ROWS = list(zip(UNITS, VALUES, strict=True))
CSV = "unit,y\n" + "".join(f"{unit},{y}\n" for unit, y in ROWS)


def text(name):
    return Field(name, name, "id")


def read(spark, source, *fields, **flags):
    """The sorted rows of `fields`, which are the unit and y if none are given."""
    fields = fields or (UNIT, Y)
    frame = read_table(spark, source, fields, Dialect(**flags))
    return sorted(map(tuple, frame.select(*(field.alias for field in fields)).collect()), key=str)


def save(path, content, **options):
    """Write text or bytes as they are, and a mapping of columns as Parquet."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, str | bytes):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    else:
        pq.write_table(pa.table(content), path, **options)
    return path
