"""Stops the reading of packed input that unpacks to far more junk than its own size."""

from collections.abc import Callable, Iterator
from typing import TypeVar

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.rows import Chunk
from shiftwatch.connectors.wire.batch import Batch

_Part = TypeVar("_Part", Chunk, Batch)
_FREE_BYTES = 2**26
"""The junk that any input may hold."""
_ROW_BYTES = 100
"""What an unusable row counts as besides its own bytes, for the work that it takes. Each byte of the input, and each
usable row, allows this much more junk. So input that is not packed never reaches the limit."""
_BLANK_BYTES = 5
"""What a blank row among others counts as."""


def within_junk_limit(parts: Iterator[_Part], name: str, size: Callable[[], int]) -> Iterator[_Part]:
    """Passes on an input's chunks or batches. `size` gives the bytes of the input, before it is unpacked."""
    junk = 0
    usable = 0
    first = None
    for part in parts:
        rows = len(part.events) if isinstance(part, Batch) else sum(len(own.places) for own in part.rows)
        usable += rows
        first = first or next(iter(part.rejects), None)
        junk += sum(_ROW_BYTES + len(reject.data) for reject in part.rejects)
        junk += _ROW_BYTES * (part.skipped["comment"] + part.skipped["header"])
        # A block of nothing but white space is not parsed, and has a limit of its own.
        junk += _BLANK_BYTES * part.skipped["blank"] * (isinstance(part, Chunk) and bool(part.rows))
        limit = _FREE_BYTES + _ROW_BYTES * (size() + usable)
        if junk > limit:
            cause = f"The first: {first}" if first else "They are blank, comments or repeats of the header"
            fault = f"unpacks to more unusable rows than the limit for its size, {limit:,} bytes"
            raise InputError(f"{name} {fault}, so the rest is not read. {cause}")
        yield part
