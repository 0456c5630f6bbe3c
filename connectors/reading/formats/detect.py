"""Detects the format of text from its content, never from a file's name."""

import json
import re
from collections.abc import Iterator
from itertools import chain

from shiftwatch.connectors.reading.formats import pgn
from shiftwatch.connectors.reading.formats.csv.reader import table_chunks
from shiftwatch.connectors.reading.formats.json.reader import document_chunks, line_chunks
from shiftwatch.connectors.reading.formats.text import as_utf8, lines
from shiftwatch.connectors.reading.rows import Chunk
from shiftwatch.connectors.wire.events import Reading

_SAMPLE_BYTES = 2**16
"""How much of the input's start the format is detected from."""
_JSON = re.compile(rb'\s*(\{\s*["}]|\[\s*([{\]\["\d]|$))')


def text_chunks(pieces: Iterator[bytes], name: str, reading: Reading) -> Iterator[Chunk]:
    """Decodes text as PGN, a JSON document, JSON Lines or a delimited table, according to how it begins."""
    pieces = as_utf8(pieces, name, reading)
    head = b""
    is_idle = False
    for piece in pieces:
        head += piece
        is_idle = not piece and b"\n" in head.lstrip()
        if len(head) >= _SAMPLE_BYTES or is_idle:
            break
    # If the source was idle just now, pass its empty piece on to the decoder.
    pieces = chain([head], [b""] if is_idle else [], pieces)
    if pgn.START.match(head[:_SAMPLE_BYTES]):
        return pgn.pgn_chunks(lines(pieces, name, reading), name, reading)
    if not _JSON.match(head):
        return table_chunks(lines(pieces, name, reading), name, reading)
    if _is_json_lines(head):
        return line_chunks(lines(pieces, name, reading), name, reading)
    return document_chunks(pieces, name, reading)


def _is_json_lines(head: bytes) -> bool:
    """Whether the first line is one JSON value. A lone array is a document, so that its items are numbered."""
    first, *rest = re.split(rb"[\r\n]", head.strip(), maxsplit=1)
    try:
        return bool(isinstance(json.loads(first.decode(errors="replace")), dict) or rest)
    except RecursionError:
        return True
    except ValueError:
        return False
