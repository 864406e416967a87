"""Telling a file's format from its first bytes, and naming the file in a refusal."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from bipclust_spark.errors import InputError
from bipclust_spark.io.text.decoding import inflate

PARQUET = b"PAR1"

_SAVE_AS = "save it as CSV or Parquet"
_UNPACK = "unpack it, or compress it with gzip"
_AS_TABLE = "read it with Spark, and pass it as a DataFrame or as table:NAME"
_FOREIGN = {
    rb"PK\x03\x04.*(xl/|\[Content_Types\]|_rels/|docProps/)": ("an Excel file (xlsx)", _SAVE_AS),
    rb"PK\x03\x04.*opendocument": ("an OpenDocument file (ods)", _SAVE_AS),
    rb"PK(\x03\x04|\x05\x06)": ("a zip archive or an xlsx file", f"{_UNPACK}; or {_SAVE_AS}"),
    rb"\xd0\xcf\x11\xe0": ("an Excel file (xls)", _SAVE_AS),
    rb"%PDF-": ("a PDF file", _SAVE_AS),
    rb"SQLite format 3": ("an SQLite database", _SAVE_AS),
    rb"ARROW1": ("an Arrow (Feather) file", _SAVE_AS),
    rb"\x80[\x02-\x05]": ("a Python pickle", _SAVE_AS),
    rb"ORC[\x00-\x1f]": ("an ORC file", _AS_TABLE),
    rb"Obj\x01": ("an Avro file", _AS_TABLE),
    rb"BZh[1-9]1AY": ("compressed with bzip2", _UNPACK),
    rb"\xfd7zXZ": ("compressed with xz", _UNPACK),
    rb"\x28\xb5\x2f\xfd": ("compressed with zstd", _UNPACK),
    rb"7z\xbc\xaf": ("a 7z archive", _UNPACK),
    rb".{257}ustar(\x00|  \x00)": ("a tar archive", "unpack it"),
    rb"PAR1": ("a Parquet file inside gzip", "unpack it"),
    rb"(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*\"": ("JSON", _AS_TABLE),
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": ("XML or HTML", _SAVE_AS),
    rb"version https://git-lfs": ("a Git LFS pointer", "fetch the data with `git lfs pull`"),
}


def refuse_foreign(head: bytes) -> None:
    """Raise if a file that is not Parquet has a known format other than delimited text."""
    with suppress(InputError):  # Damaged gzip is reported when the text is read.
        head = next(inflate([head], whole=False), b"")
    for pattern, (name, remedy) in _FOREIGN.items():
        if re.match(pattern, head[:4096], re.DOTALL):
            raise InputError(f"it is {name}, which bipclust does not read; {remedy}")


@contextmanager
def about(source: object) -> Iterator[None]:
    """Put the name of a file or table before any refusal of it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except OSError as error:
        raise InputError(f"{source}: it can't be read ({error.strerror or error})") from None
