"""Decompresses and decodes bytes into blocks of whole UTF-8 lines."""

import codecs
import gzip
import logging
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from io import BufferedIOBase, BufferedReader
from itertools import chain, islice

import numpy as np
import zstandard

from shiftwatch.connectors import memory
from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.wire.batch import Reject
from shiftwatch.connectors.wire.events import Reading

log = logging.getLogger(__name__)

PIECE_BYTES = 2**21
"""The number of bytes that are read at once."""
_BYTE_ORDER_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32"}
_BYTE_ORDER_MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_UNREADABLE = {
    b"PK\3\4": "a zip archive, or a spreadsheet that is no .xlsx file; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook; save it as CSV or .xlsx",
    b"BZh91AY": "compressed with bzip2; unpack it, or use gzip or zstd",
    b"\xfd7zXZ": "compressed with xz; unpack it, or use gzip or zstd",
    b"PAR1": "Parquet, which can only be read from an uncompressed file",
}
"""The first bytes of formats that cannot be read as text, each with a description for the error."""
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]|\xff\xfe|\xfe\xff")
"""Matches bytes that are unlikely in Windows-1252.

Western text has its accents one or two at a time. Other alphabets, and damage, come in longer runs.
"""
_RECORD = re.compile(rb'((?:(?<![^,;\t|\n ])"(?:[^"]++|"")*+"(?=[,;\t|\n])|[^"\n]++|")*+)\n')
"""Matches a line, which goes on past any line breaks inside a quoted cell."""
_MAX_SKIPPED_BYTES = 2**29
"""This much of one line, or of white space, ends the reading, since compressed data can unpack almost without end."""
_BLANK_PERIOD = 60
"""A multiple of the lengths of short blank lines."""
_ZSTD_STEP_BYTES = 2**10
"""Compressed input is fed in steps of this size, so that each step's output stays small too."""
_MAX_WINDOW_BYTES = 2**31
"""The largest zstd window that is accepted, as written by zstd --long=31."""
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
    """Yields the file's bytes as they become available, decompressing gzip or zstd."""
    magic = file.peek(4)[:4]
    try:
        if magic == b"\x28\xb5\x2f\xfd":
            limit = int(max_memory or _MAX_MEMORY_SHARE * memory.available())
            yield from _within_blank_limit(_zstd(file, name, limit), name)
        else:
            stream: BufferedIOBase = gzip.GzipFile(fileobj=file) if magic[:2] == b"\x1f\x8b" else file
            read = stream.read if file.seekable() else stream.read1
            pieces = iter(lambda: read(PIECE_BYTES), b"")
            yield from pieces if stream is file else _within_blank_limit(pieces, name)
    except (EOFError, gzip.BadGzipFile, zlib.error, zstandard.ZstdError) as error:
        raise InputError(f"{name}: the compressed data is damaged or cut short ({error})") from None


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


def _zstd(file: BufferedReader, name: str, limit: int) -> Iterator[bytes]:
    with suppress(zstandard.ZstdError):
        window = zstandard.get_frame_parameters(file.peek(32)).window_size
        limit = min(limit, _MAX_WINDOW_BYTES)
        if window > limit:
            sizes = f"{window / memory.MEGABYTE:,.0f} MB to unpack, and the limit is {limit / memory.MEGABYTE:,.0f} MB"
            raise InputError(f"{name} takes {sizes} (--max-memory); unpack it first with zstd -d --long=31")
    frame, output, max_window = None, bytearray(), min(max(limit, 2**27), _MAX_WINDOW_BYTES)
    while packed := file.read(_ZSTD_STEP_BYTES):
        while packed:
            frame = frame or zstandard.ZstdDecompressor(max_window_size=max_window).decompressobj()
            output += frame.decompress(packed)
            packed, frame = (frame.unused_data, None) if frame.eof else (b"", frame)
        if len(output) >= PIECE_BYTES:
            yield from (bytes(output[k : k + PIECE_BYTES]) for k in range(0, len(output), PIECE_BYTES))
            output.clear()
    yield from filter(None, [bytes(output)])
    if frame:
        raise EOFError("the last frame does not end")


def as_utf8(pieces: Iterator[bytes], name: str, reading: Reading) -> Iterator[bytes]:
    """Converts pieces to UTF-8 from a marked, stated or guessed encoding.

    An empty piece, which means that a live source is idle, passes through.
    """
    head = next(filter(None, pieces), b"")
    for magic, description in _UNREADABLE.items():
        if head.startswith(magic):
            raise InputError(f"{name} is {description}")
    encoding = next((code for mark, code in _BYTE_ORDER_MARKS.items() if head.startswith(mark)), None)
    encoding = encoding or reading.encoding or _guess_encoding(head[: 2**16], name)
    if encoding is None:
        yield from chain([head.removeprefix(codecs.BOM_UTF8)], pieces)
        return
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        yield from (decoder.decode(piece).replace("\ufeff", "").encode() for piece in chain([head], pieces))
        yield from filter(None, [decoder.decode(b"", final=True).encode()])
    except UnicodeError as error:
        raise InputError(f"{name} is not {encoding} throughout ({error}); say what it is with --encoding") from None


def _guess_encoding(sample: bytes, name: str) -> str | None:
    """Recognises UTF-16 without a byte order mark. Returns None for UTF-8, and raises for an unknown code page."""
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 4 and min(even, odd) < len(sample) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    foreign = [line for line in sample.split(b"\n")[:-1] if not _is_utf8(line) and _NOT_WESTERN.search(line)]
    if len(foreign) > max(2, sample.count(b"\n") / 5):
        raise InputError(f"{name} is not UTF-8 text; if it is text, name its code page, as in --encoding cp1251")
    return None


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def lines(pieces: Iterator[bytes], name: str, reading: Reading) -> Iterator[Lines]:
    """Regroups pieces into blocks of whole lines, and turns every line ending into a line feed."""
    limit, rest, first, after_return, skipped = reading.max_record_bytes, b"", 1, False, 0
    blank = 0
    for piece in chain(pieces, [None]):
        if piece is None:
            piece = b"\n" if rest else b""
        elif piece:
            piece, after_return = piece.removeprefix(b"\n" * after_return), piece.endswith(b"\r")
        if b"\r" in piece:
            piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if len(rest) > limit:
            # Enough is kept of this line to show that it is too long.
            skipped = 0 if b"\n" in piece else skipped + len(piece)
            if skipped > _MAX_SKIPPED_BYTES:
                raise InputError(f"{name} line {first}: {too_large(limit)}, by so much that the rest is not read")
            piece = piece[piece.find(b"\n") :] if b"\n" in piece else b""
        cut = piece.rfind(b"\n") + 1
        data, rest = (rest + piece[:cut], piece[cut:]) if cut else (b"", rest + piece)
        rejects: list[Reject] = []
        if is_blank(data):
            if blank <= limit < blank + len(data):
                fault = f"it is among more blank lines than the limit of {limit:,} bytes (--max-record-bytes)"
                rejects.append(Reject(f"{name} line", first, 0, "too_large", fault, b""))
            blank += len(data)
        elif len(data) > limit or not (data.isascii() or _is_utf8(data)):
            data, western = _repair_lines(data, f"{name} line", first, limit, rejects)
            if western:
                _warn_western(name)
        if data and not is_blank(data):
            blank = 0
        block = Lines(data, first, int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n"))), rejects)
        first += block.count
        yield block


def joined_records(data: bytes, most: int) -> list[bytes]:
    """Returns the first `most` records of a table, as a list with an entry for each line.

    A record whose quoted cells span several lines is all in its first line's entry, and the others are empty.
    """
    if b'"' not in data:
        return data.split(b"\n", most)[:-1]
    entries: list[bytes] = []
    for found in islice(_RECORD.finditer(data), most):
        entries += [found[1], *[b""] * found[1].count(b"\n")]
    return entries


@cache
def _warn_western(name: str) -> None:
    log.warning(f"{name} has lines that are not UTF-8. They are read as Windows-1252; --encoding says otherwise.")


def too_large(limit: int) -> str:
    return f"the record is larger than the limit of {limit:,} bytes (--max-record-bytes)"


def _repair_lines(data: bytes, origin: str, first: int, limit: int, rejects: list[Reject]) -> tuple[bytes, bool]:
    """Converts Windows-1252 lines to UTF-8, and moves overlong or undecodable lines to `rejects`.

    Returns the block, and whether any line was converted.
    """
    repaired, western = data.split(b"\n"), False
    for k, line in enumerate(repaired):
        if len(line) > limit:
            rejects.append(Reject(origin, first + k, 0, "too_large", too_large(limit), line[:limit]))
            repaired[k] = b""
        elif not _is_utf8(line):
            # A line that is UTF-8 in part is damaged, not Western.
            if _NOT_WESTERN.search(line) or not line.decode(errors="ignore").isascii():
                rejects.append(Reject(origin, first + k, 0, "undecodable", "it is not UTF-8; see --encoding", line))
                repaired[k] = b""
            else:
                repaired[k], western = line.decode("cp1252").encode(), True
    return b"\n".join(repaired), western
