"""Decompresses and decodes bytes into blocks of whole UTF-8 lines."""

import codecs
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from io import BufferedReader
from itertools import chain
from typing import Any

import numpy as np
import webencodings
import zstandard
from xopen import xopen

from shiftwatch.connectors import memory
from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.wire.batch import Reject
from shiftwatch.connectors.wire.events import Reading

PIECE_BYTES = 2**21
"""The number of bytes that are read at once."""
_UNREADABLE = {
    b"PK\3\4": "a zip archive, or a spreadsheet that is no .xlsx file; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook; save it as CSV or .xlsx",
    b"PAR1": "Parquet, which can only be read from an uncompressed file",
}
"""The first bytes of formats that cannot be read as text, each with a description for the error."""
_MAX_SKIPPED_BYTES = 2**29
"""This much of one line, or of white space, ends the reading, since compressed data can unpack almost without end."""
_BLANK_PERIOD = 60
"""A multiple of the lengths of short blank lines."""
_MAX_MEMORY_SHARE = 0.8
"""The share of available memory that a zstd window may take, unless --max-memory is given."""


@dataclass(frozen=True)
class Lines:
    """A block of `count` lines, numbered from `first`.

    Each line of `data` ends in a line feed. A rejected line is left empty, so that line numbers stay correct.
    """

    data: bytes
    first: int
    count: int
    rejects: list[Reject]


def unpacked(file: BufferedReader, name: str, max_memory: int | None = None) -> Iterator[bytes]:
    """Yields the file's bytes as they become available, decompressed if need be."""
    with suppress(zstandard.ZstdError):
        window = zstandard.get_frame_parameters(file.peek(32)).window_size
        limit = int(max_memory or _MAX_MEMORY_SHARE * memory.available())
        if window > limit:
            sizes = f"{window / memory.MEGABYTE:,.0f} MB to unpack, and the limit is {limit / memory.MEGABYTE:,.0f} MB"
            raise InputError(f"{name} takes {sizes} (--max-memory); unpack it first with zstd -d --long=31")
    stream: Any = xopen(file, "rb", threads=0)
    read = stream.read if file.seekable() else stream.read1

    def pieces() -> Iterator[bytes]:
        try:
            yield from iter(lambda: read(PIECE_BYTES), b"")
        except Exception as error:
            # Each decompressor has errors of its own.
            raise InputError(f"{name}: the data is damaged or cut short ({error})") from None

    yield from pieces() if stream is file else _within_blank_limit(pieces(), name)


def _within_blank_limit(pieces: Iterator[bytes], name: str) -> Iterator[bytes]:
    blank = 0
    for piece in pieces:
        blank += len(piece) if is_blank(piece) else 0
        if blank > _MAX_SKIPPED_BYTES:
            fault = f"unpacks to more blank lines than the limit of {_MAX_SKIPPED_BYTES:,} bytes"
            raise InputError(f"{name} {fault}, so the rest is not read")
        yield piece


def is_blank(data: bytes) -> bool:
    """Whether the data is all white space. A repeated pattern is found by comparing, which is many times faster."""
    return data[:_BLANK_PERIOD].isspace() and (data.startswith(data[_BLANK_PERIOD:]) or data.isspace())


def as_utf8(pieces: Iterator[bytes], name: str, reading: Reading) -> Iterator[bytes]:
    """Converts pieces to UTF-8 from the encoding of their byte-order mark, or else of --encoding.

    Bytes that do not decode are passed on, so that `lines` can name their line. An empty piece, which means that a
    live source is idle, passes through too.
    """
    head = next(filter(None, pieces), b"")
    for magic, description in _UNREADABLE.items():
        if head.startswith(magic):
            raise InputError(f"{name} is {description}")
    codec = codecs.lookup(reading.encoding or "utf-8")
    decoder = webencodings.IncrementalDecoder(webencodings.Encoding(codec.name, codec), "surrogateescape")
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        # The web has no UTF-32, so webencodings would take its mark for that of UTF-16.
        decoder = codecs.getincrementaldecoder("utf-32")()
    line = 1
    try:
        for piece in chain([head], pieces, [None]):
            data = decoder.decode(piece or b"", final=piece is None).encode(errors="surrogateescape")
            if piece is head and b"\0" in data.partition(b"\n")[0]:
                raise UnicodeError
            line += data.count(b"\n") if data != piece else 0
            if data or piece == b"":
                yield data
    except UnicodeError:
        raise InputError(f"{name}, from line {line}: {undecodable(reading)}") from None


def undecodable(reading: Reading) -> str:
    return f"it is not {reading.encoding or 'UTF-8'} text; name its encoding, as in --encoding cp1252 or utf-16-le"


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def lines(pieces: Iterator[bytes], name: str, reading: Reading) -> Iterator[Lines]:
    """Regroups pieces into blocks of whole lines, and turns every line ending into a line feed."""
    limit = reading.max_record_bytes
    rest = b""
    first = 1
    after_return = False
    skipped = 0
    blank = 0
    for piece in chain(pieces, [None]):
        if piece is None:
            piece = b"\n" if rest else b""
        elif piece:
            whole = piece
            piece = whole.removeprefix(b"\n") if after_return else whole
            after_return = whole.endswith(b"\r")
        if b"\r" in piece:
            piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if len(rest) > limit:
            # Enough is kept of this line to show that it is too long.
            skipped = 0 if b"\n" in piece else skipped + len(piece)
            if skipped > _MAX_SKIPPED_BYTES:
                raise InputError(f"{name} line {first}: {too_large(limit)}, by so much that the rest is not read")
            piece = piece[piece.find(b"\n") :] if b"\n" in piece else b""
        cut = piece.rfind(b"\n") + 1
        data = rest + piece[:cut] if cut else b""
        rest = piece[cut:] if cut else rest + piece
        rejects: list[Reject] = []
        if is_blank(data):
            if blank <= limit < blank + len(data):
                fault = f"it is among more blank lines than the limit of {limit:,} bytes (--max-record-bytes)"
                rejects.append(Reject(f"{name} line", first, 0, "too_large", fault, b""))
            blank += len(data)
        elif len(data) > limit or not (data.isascii() or _is_utf8(data)):
            data = _without_bad_lines(data, f"{name} line", first, reading, rejects)
        if data and not is_blank(data):
            blank = 0
        block = Lines(data, first, int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n"))), rejects)
        first += block.count
        yield block


def too_large(limit: int) -> str:
    return f"the record is larger than the limit of {limit:,} bytes (--max-record-bytes)"


def _without_bad_lines(data: bytes, origin: str, first: int, reading: Reading, rejects: list[Reject]) -> bytes:
    """Empties the lines that are too long or not UTF-8, and adds them to `rejects`."""
    limit = reading.max_record_bytes
    kept = data.split(b"\n")
    for k, line in enumerate(kept):
        if len(line) > limit:
            rejects.append(Reject(origin, first + k, 0, "too_large", too_large(limit), line[:limit]))
            kept[k] = b""
        elif not _is_utf8(line):
            rejects.append(Reject(origin, first + k, 0, "undecodable", undecodable(reading), line))
            kept[k] = b""
    return b"\n".join(kept)
