"""Telling a file's format from its first bytes, and naming the file in a refusal."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import Enum, auto

from bipclust_spark.errors import InputError
from bipclust_spark.io.text.decoding import inflate


class Format(Enum):
    """The formats that are read. A workbook is a zip archive, and any other file is text."""

    PARQUET = auto()
    ORC = auto()
    ZIP = auto()
    JSON = auto()
    TEXT = auto()


_SUFFIXES = {"parquet": Format.PARQUET, "orc": Format.ORC}
_ZIP = rb"PK(\x03\x04|\x05\x06|\x07\x08)"
_ORC = rb"ORC.{,60}[\x00-\x08]"
# A byte-order mark and comments may come first. The zero bytes of UTF-16 are taken out beforehand.
_JSON = (
    rb"(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?([\s\x1e]|(//|#|```)[^\n]*\n)*"
    rb"(\[\s*\]\s*\Z|(\[\s*)?\{\s*[\"}])"
)

_SAVE_AS = "save it as CSV or Parquet"
_UNPACK = "unpack it, or compress it with gzip"
_AS_TABLE = "read it with Spark, and pass it as a DataFrame or as table:NAME"
_FOREIGN = {
    rb"PK\x03\x04.*opendocument": ("an OpenDocument file (ods)", _SAVE_AS),
    rb"\xd0\xcf\x11\xe0": ("an old or encrypted Excel file (xls)", f"{_SAVE_AS}, or as plain xlsx"),
    rb"%PDF-": ("a PDF file", _SAVE_AS),
    rb"SQLite format 3": ("an SQLite database", _SAVE_AS),
    rb"ARROW1": ("an Arrow (Feather) file", _SAVE_AS),
    rb"\x80[\x02-\x05]": ("a Python pickle", _SAVE_AS),
    rb"Obj\x01": ("an Avro file", _AS_TABLE),
    rb"BZh[1-9]1AY": ("compressed with bzip2", _UNPACK),
    rb"\xfd7zXZ": ("compressed with xz", _UNPACK),
    rb"\x28\xb5\x2f\xfd": ("compressed with zstd", _UNPACK),
    rb"7z\xbc\xaf": ("a 7z archive", _UNPACK),
    rb".{257}ustar(\x00|  \x00)": ("a tar archive", "unpack it"),
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": ("XML or HTML", _SAVE_AS),
    rb"version https://git-lfs": ("a Git LFS pointer", "fetch the data with `git lfs pull`"),
    # These formats are read, but not from inside another file.
    rb"PAR1": ("a Parquet file inside an archive", "unpack it"),
    _ORC: ("an ORC file inside an archive", "unpack it"),
    _ZIP: ("a zip or xlsx file inside an archive", "unpack it"),
    _JSON: ("JSON inside a zip archive", _UNPACK),
}


def format_by_name(name: str) -> Format | None:
    """The formats whose suffix is trusted, which spares a read of each of many large files."""
    return _SUFFIXES.get(name.rpartition(".")[2]) if "." in name else None


def format_by_content(head: bytes) -> Format:
    if head.startswith(b"PAR1"):
        return Format.PARQUET
    if re.match(_ORC, head, re.DOTALL):
        return Format.ORC
    if re.match(_ZIP, head) and b"opendocument" not in head[:100]:
        return Format.ZIP
    return Format.JSON if re.match(_JSON, _unpacked(head).replace(b"\0", b"")) else Format.TEXT


def refuse_foreign(head: bytes) -> None:
    """Raise if what should be delimited text has another known format."""
    head = _unpacked(head)
    for pattern, (name, remedy) in _FOREIGN.items():
        if re.match(pattern, head, re.DOTALL):
            raise InputError(f"it is {name}, which bipclust does not read; {remedy}")


def _unpacked(head: bytes) -> bytes:
    with suppress(InputError):  # Damaged gzip is reported when the text is read.
        head = next(inflate([head], whole=False), b"")
    return head[:4096]


@contextmanager
def about(source: object) -> Iterator[None]:
    """Put the name of a file or table before any refusal of it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except OSError as error:
        raise InputError(f"{source}: it can't be read ({error.strerror or error})") from None
