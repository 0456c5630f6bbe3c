"""Bookmarks, which record how far a history of files has been read.

A bookmark counts events and checksums them. So it still holds for a file that has grown, moved or been saved again, and
fails for a file whose earlier rows were edited.
"""

import logging
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from threading import Event
from typing import Any

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.wire.batch import Batch, numbers, text_buffers

log = logging.getLogger(__name__)

Bookmark = dict[str, Any]
"""A stored position in a history of files.

`paths` are the files, `head` is the checksums of the first event, and `checksums` is those of all the events read.
`events`, `rejects` and `skipped` count the rows read.
"""
_MAX_BOOKMARKS = 200
"""The most bookmarks that a state keeps. The oldest are dropped."""
_NO_CHECKSUMS = [0] * 7
"""The starting value of each CRC-32 in `_checksums`."""


def skip_seen(batches: Iterator[Batch], paths: Sequence[Path], marks: list[Bookmark], stop: Event) -> Iterator[Batch]:
    """Yields the batches without the rows that one of `marks` covers, with updated bookmarks as their position."""
    names = [str(path.resolve()) for path in paths]
    shown, old, head = ", ".join(map(str, paths)), None, None
    events, sums, rejects, skipped, early = 0, _NO_CHECKSUMS, 0, Counter[str](), Batch()
    for batch in batches:
        if head is None:
            # The first event identifies the bookmark, so rejects and skipped rows before it are held back.
            batch.rejects[:0], batch.skipped = early.rejects, early.skipped + batch.skipped
            if not len(batch.events) and marks:
                early = batch
                continue
            early = Batch()
            if len(batch.events):
                head = _checksums(batch.events[:1], _NO_CHECKSUMS)
                old = _find(marks, names, head, shown)
        seen = min(max(old["events"] - events, 0), len(batch.events)) if old else 0
        sums, events = _checksums(batch.events[:seen], sums), events + seen
        if old and seen and events == old["events"]:
            if sums != old["checksums"]:
                raise _changed_error(shown)
            log.info(f"Resuming after the {events:,} events that the state has seen.")
        batch.events = batch.events[seen:]
        batch.arrivals = None if seen else batch.arrivals
        sums, events = _checksums(batch.events, sums), events + len(batch.events)
        rejects, skipped = rejects + len(batch.rejects), skipped + batch.skipped
        if old:
            batch.rejects = batch.rejects[max(len(batch.rejects) - max(rejects - old["rejects"], 0), 0) :]
            batch.skipped &= skipped - Counter(old["skipped"])
        if head and (not old or events >= old["events"]):
            mark = {"paths": names, "head": head, "events": events, "checksums": sums}
            mark |= {"rejects": rejects, "skipped": dict(skipped)}
            batch.position = {"files": [*(other for other in marks if other is not old), mark][-_MAX_BOOKMARKS:]}
        yield batch
    if old and events < old["events"] and not stop.is_set():
        raise _changed_error(shown)
    yield early


def _find(marks: list[Bookmark], names: list[str], head: list[int], shown: str) -> Bookmark | None:
    """Returns the bookmark of these files, found by path or else by the first event. None if the files are new."""
    by_name = [mark for mark in marks if set(mark["paths"]) & set(names)]
    if len(by_name) > 1:
        raise InputError(f"{shown}: this state has read these files in separate runs; give only the new ones")
    if by_name and by_name[0]["head"] != head:
        raise _changed_error(shown)
    return next((mark for mark in by_name or marks if mark["head"] == head), None)


def _changed_error(shown: str) -> InputError:
    return InputError(
        f"{shown} no longer begins with the events that the state has seen. Only additions at the end can be "
        "continued. If it was rotated, name the old file before it. Otherwise use a new --state folder, or give new "
        "events in a file of another name. After an upgrade, --preset none reads the file as before."
    )


def _checksums(events: pa.RecordBatch, sums: list[int]) -> list[int]:
    """Extends the CRC-32s in `sums` with `events`. Each column has its own, so batch boundaries do not matter."""
    if not len(events):
        return sums
    parts = [numbers(events, name) for name in ("outcome", "home", "time")]
    for name in ("first", "second"):
        data, bounds = text_buffers(events[name])
        parts += [data, np.diff(bounds)]
    return [zlib.crc32(part.data, total) for part, total in zip(parts, sums, strict=True)]
