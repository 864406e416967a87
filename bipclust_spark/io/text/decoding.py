"""From a file's bytes to its lines, as a stream, in bounded memory."""

from __future__ import annotations

import codecs
import io
import re
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain

from bipclust_spark.errors import InputError

MAX_LINE_LENGTH = 1_000_000
GZIP = b"\x1f\x8b"

_BLOCK = 1 << 16
# The byte-order mark of UTF-32-LE starts with that of UTF-16-LE, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_RAW_BYTE = re.compile("[\udc80-\udcff]")
# Western words have an accent here and there; Cyrillic or Chinese is nothing but high bytes.
_NOT_WESTERN = re.compile("[\udc80-\udcff]{4}|[\udc81\udc8d\udc8f\udc90\udc9d]")


def detect_encoding(head: bytes, declared: str | None) -> str:
    """The encoding, from a byte-order mark, the user or the zero bytes of UTF-16; else UTF-8."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if declared not in (None, "utf-16"):
        return str(declared).removesuffix("-sig")
    start = head[:64]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if declared == "utf-16" or max(even, odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def inflate(chunks: Iterable[bytes], *, whole: bool = True) -> Iterator[bytes]:
    """Undo gzip, member by member. Other data passes through, in blocks."""
    chunks = iter(chunks)
    first = next(chunks, b"")
    if not first.startswith(GZIP):
        for chunk in chain([first], chunks):
            yield from (chunk[at : at + _BLOCK] for at in range(0, len(chunk), _BLOCK))
        return
    member = zlib.decompressobj(wbits=31)
    try:
        for chunk in chain([first], chunks):
            while chunk:
                if member.eof and not chunk.strip(b"\0\n"):  # padding after the last member
                    break
                if member.eof:
                    member = zlib.decompressobj(wbits=31)
                yield member.decompress(chunk, _BLOCK)
                chunk = member.unused_data if member.eof else member.unconsumed_tail
        yield member.flush()
    except zlib.error:
        raise InputError("its gzip data is damaged") from None
    if whole and not member.eof:
        raise InputError("its gzip data ends early; was the file cut short?")


def decode(chunks: Iterable[bytes], encoding: str, *, whole: bool = True) -> Iterator[str]:
    """Decode a stream, keeping invalid bytes as surrogates.

    `decode_leftovers` handles those in the wanted columns. In other columns they do no harm.
    """
    decoder = codecs.getincrementaldecoder(encoding)("surrogateescape")
    try:
        for chunk in chunks:
            # Exports pad with NUL or end with Ctrl-Z, and joined files repeat the byte-order mark.
            yield decoder.decode(chunk).replace("\0", "").replace("\x1a", "").replace("\ufeff", "")
        if whole:
            yield decoder.decode(b"", final=True)
    except UnicodeError:
        raise InputError(f"it is not {encoding} text; name its encoding with --encoding") from None


def split_lines(texts: Iterable[str]) -> Iterator[str]:
    """The lines of a stream of text, each with its line end."""
    rest, count = "", 0
    for text in texts:
        rest += text
        # A final CR may be the first half of CRLF, so it waits for the next piece.
        end = max(rest.rfind("\n"), rest.rfind("\r", 0, -1)) + 1
        # str.splitlines would also break at form feeds and the like, which CSV treats as text.
        lines, rest = io.StringIO(rest[:end], newline="").readlines(), rest[end:]
        if end + len(rest) > MAX_LINE_LENGTH:
            for number, line in enumerate([*lines, rest], count + 1):
                if len(line.rstrip("\r\n")) > MAX_LINE_LENGTH:
                    raise InputError(f"line {number} is longer than {MAX_LINE_LENGTH:,} characters")
        count += len(lines)
        yield from lines
    if rest:
        yield rest


def has_raw_bytes(text: str) -> bool:
    return not text.isascii() and _RAW_BYTE.search(text) is not None


def decode_leftovers(text: str, *, guess: bool) -> str | None:
    """Read the invalid bytes that `decode` kept as Windows-1252.

    The result is None if we may not `guess`, or if the bytes look like another script.
    """
    if not has_raw_bytes(text):
        return text
    if not guess or _NOT_WESTERN.search(text):
        return None
    return _RAW_BYTE.sub(lambda raw: bytes([ord(raw[0]) & 0xFF]).decode("cp1252"), text)


def printable(text: str) -> str:
    """A short form of a value that is safe to show in a message."""
    return repr(_RAW_BYTE.sub("\ufffd", text[:60]) + "..." * (len(text) > 60))
