"""Detects the format of text from its content, never from a file's name."""

import json
import re
from collections.abc import Iterator
from itertools import chain

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.formats import pgn
from shiftwatch.connectors.reading.formats.csv.reader import table_chunks
from shiftwatch.connectors.reading.formats.json.reader import document_chunks, line_chunks
from shiftwatch.connectors.reading.formats.text import as_utf8, joined_records, lines
from shiftwatch.connectors.reading.rows import Chunk
from shiftwatch.connectors.wire.events import Reading

_SAMPLE_BYTES = 2**16
"""How much of the input's start the format is detected from."""
_ARRAY = re.compile(rb"\s*\[\s*([{\]\[\"\d]|$)")
_OBJECT = re.compile(rb"\s*\{\s*\"")
_MEMBER = re.compile(rb'([\w. ]+=)?[\[{ ]*"[^",;\t]*" *:')
"""The start of a line of JSON that has a key, perhaps as the value of a variable."""
_ARRAY_PER_LINE = re.compile(rb"\s*\[[^\r\n]*\] *[\r\n]+\[")


def text_chunks(pieces: Iterator[bytes], name: str, reading: Reading) -> Iterator[Chunk]:
    """Decodes text as PGN, a JSON document, JSON Lines or a delimited table."""
    pieces, head, idle = as_utf8(pieces, name, reading), b"", False
    for piece in pieces:
        head += piece
        if len(head) >= _SAMPLE_BYTES or (idle := not piece and b"\n" in head.lstrip()):
            break
    # If the source was idle just now, pass its empty piece on to the decoder.
    pieces, sample = chain([head], [b""] * idle, pieces), head[:_SAMPLE_BYTES]
    if pgn.START.match(sample):
        return pgn.pgn_chunks(lines(pieces, name, reading), name, reading)
    if _is_document(sample):
        return document_chunks(pieces, name, reading)
    records = joined_records(sample.replace(b"\r", b"\n") + b"\n", 60)
    first = [line.lstrip() for line in records if line.strip()][:20]
    is_json = 2 * sum(line[:2] in (b'{"', b"{ ", b"{}", b"[{") for line in first) >= max(len(first), 1)
    decoder = line_chunks if is_json or sample.startswith(b'{"') else table_chunks
    if decoder is table_chunks and 3 * sum(bool(_MEMBER.match(line)) for line in first) >= max(len(first), 1):
        raise InputError(f"{name} looks like JSON, but its first line does not begin JSON. Remove the text around it")
    return decoder(lines(pieces, name, reading), name, reading)


def _is_document(sample: bytes) -> bool:
    """Whether the text is JSON that is laid out in any other way than a value on each line."""
    if _ARRAY.match(sample):
        return not _ARRAY_PER_LINE.match(sample)
    if not _OBJECT.match(sample):
        return False
    first, *others = (line.strip() for line in re.split("[\r\n]", sample.decode(errors="replace")) if line.strip())
    try:
        return first[json.JSONDecoder().raw_decode(first)[1] :].lstrip()[:1] in ("{", ",")
    except (ValueError, RecursionError):
        # Either the object goes on, or the first of many lines is damaged.
        return 2 * sum(line[0] + line[-1] == "{}" for line in others[:20]) < len(others[:20])
