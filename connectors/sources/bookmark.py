"""Bookmarks, which record how far a history of files has been read.

A bookmark counts events and checksums them. So it still holds for a file that has grown, moved or been saved again, and
fails for a file whose earlier rows were edited.
"""

import logging
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from threading import Event
from typing import Any

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.wire.batch import Batch, joined, numbers, text_buffers
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.core.native.arrays import Ints
from shiftwatch.core.status import FINAL

log = logging.getLogger(__name__)

Bookmark = dict[str, Any]
"""A stored position in a history of files.

`paths` are the files, `head` is the checksums of the first event, and `checksums` is those of all the events read.
`events`, `rejects` and `skipped` count the rows read. `answers` are options that stand in for flags.
"""
_MAX_BOOKMARKS = 200
"""The most bookmarks that a state keeps. The oldest are dropped."""
NO_CHECKSUMS = [0] * 7
"""The starting value of each CRC-32 in `checksums`."""


def names_any(mark: Bookmark, paths: Sequence[Path]) -> bool:
    return any(str(path.resolve()) in mark["paths"] for path in paths)


def with_answers(reading: Reading, answers: Mapping[str, Any]) -> Reading:
    """Adds the options with which a state's files have been read so far. The user's own encoding comes first."""
    return replace(
        reading, asks=answers.get("asks", reading.asks), encoding=reading.encoding or answers.get("encoding")
    )


def final_rows(events: pa.RecordBatch) -> Ints:
    """The rows that a bookmark covers. A fixture is not among them, since its row is edited once it is played."""
    return np.flatnonzero(events["status"].to_numpy() == FINAL)


def skip_seen(batches: Iterator[Batch], paths: Sequence[Path], marks: list[Bookmark], stop: Event) -> Iterator[Batch]:
    """Yields the batches without the rows that one of `marks` covers, with updated bookmarks as their position."""
    names = [str(path.resolve()) for path in paths]
    shown = ", ".join(map(str, paths))
    old = None
    head = None
    events = 0
    sums = NO_CHECKSUMS
    rejects = 0
    skipped = Counter[str]()
    early = Batch()
    for batch in batches:
        if head is None:
            # The first event identifies the bookmark, so the rows before it are held back.
            batch = replace(joined([early, batch]), arrivals=None if len(early.events) else batch.arrivals)
            first = final_rows(batch.events)[:1]
            if not len(first) and marks:
                early = batch
                continue
            early = Batch()
            if len(first):
                head = checksums(batch.events.take(first), NO_CHECKSUMS)
                old = _find(marks, names, head, shown)
        rows = final_rows(batch.events)
        if old and events < old["events"]:
            seen = min(old["events"] - events, len(rows))
            end = int(rows[seen - 1]) + 1 if events + seen == old["events"] else len(batch.events)
            sums = checksums(batch.events[:end], sums)
            events += seen
            if events == old["events"]:
                if sums != old["checksums"]:
                    raise changed_error(shown)
                log.info(f"Resuming after the {events:,} events that the state has seen.")
            batch.events = batch.events[end:]
            batch.arrivals = None
            rows = rows[seen:]
        sums = checksums(batch.events, sums)
        events += len(rows)
        rejects += len(batch.rejects)
        skipped += batch.skipped
        if old:
            batch.rejects = batch.rejects[max(len(batch.rejects) - max(rejects - old["rejects"], 0), 0) :]
            batch.skipped &= skipped - Counter(old["skipped"])
        if head and (not old or events >= old["events"]):
            mark = {"paths": names, "head": head, "events": events, "checksums": sums, "rejects": rejects}
            mark |= {"skipped": dict(skipped), "answers": old.get("answers", {}) if old else {}}
            batch.position = {"files": [*(other for other in marks if other is not old), mark][-_MAX_BOOKMARKS:]}
        yield batch
    if old and events < old["events"] and not stop.is_set():
        raise changed_error(shown)
    yield early


def _find(marks: list[Bookmark], names: list[str], head: list[int], shown: str) -> Bookmark | None:
    """Returns the bookmark of these files, found by path or else by the first event. None if the files are new."""
    by_name = [mark for mark in marks if set(mark["paths"]) & set(names)]
    if len(by_name) > 1:
        raise InputError(f"{shown}: this state has read these files in separate runs; give only the new ones")
    if by_name and by_name[0]["head"] != head:
        raise changed_error(shown)
    return next((mark for mark in by_name or marks if mark["head"] == head), None)


def changed_error(shown: str) -> InputError:
    return InputError(
        f"{shown} no longer begins with the events that the state has seen. Only additions at the end can be "
        "continued. If it was rotated, name the old file before it. Otherwise use a new --state folder, or give new "
        "events in a file of another name."
    )


def checksums(events: pa.RecordBatch, sums: list[int]) -> list[int]:
    """Extends the CRC-32s in `sums` with the final `events`. Each column has one, so batching does not matter."""
    if len(rows := final_rows(events)) < len(events):
        events = events.take(rows)
    if not len(events):
        return sums
    parts = [numbers(events, name) for name in ("outcome", "home", "time")]
    for name in ("first", "second"):
        data, bounds = text_buffers(events[name])
        parts += [data, np.diff(bounds)]
    return [zlib.crc32(part.data, total) for part, total in zip(parts, sums, strict=True)]
