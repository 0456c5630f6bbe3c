"""Migrates a bookmark of the state formats up to 4. Those releases may have read its files otherwise."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.sources.bookmark import NO_CHECKSUMS, Bookmark, changed_error, checksums, final_rows
from shiftwatch.connectors.wire.batch import Batch

log = logging.getLogger(__name__)

_ANSWERS: tuple[dict[str, Any], ...] = ({}, {"asks": False}, {"asks": False, "encoding": "cp1252"})
"""Those releases asked no questions, and read as Windows-1252 what was not UTF-8."""


def upgraded(mark: Bookmark, read: Callable[[Mapping[str, Any]], Iterator[Batch]]) -> Bookmark:
    """Returns a bookmark at the same place in today's events. `read` reads the files whole, with some answers."""
    for answers in _ANSWERS:
        with suppress(InputError):
            rows = _rows_seen(mark, read(answers))
            break
    else:
        # The ordinary reading will say what is wrong.
        return mark | {"answers": {}}
    if rows is None:
        return mark | {"answers": answers}
    new: Bookmark = {"events": 0, "head": None, "checksums": NO_CHECKSUMS, "answers": answers}
    for batch in read(answers):
        events = batch.events[:rows]
        rows -= len(events)
        finals = final_rows(events)
        new["head"] = new["head"] or (checksums(events.take(finals[:1]), NO_CHECKSUMS) if len(finals) else None)
        new["checksums"] = checksums(events, new["checksums"])
        new["events"] += len(finals)
    if rows:
        raise changed_error(", ".join(mark["paths"]))
    log.warning(
        f"{mark['paths'][0]} does not give the events that the earlier version read from it, so it goes on "
        "after as many rows. To have the earlier rows read anew, use a new --state folder."
    )
    return mark | new


def _rows_seen(mark: Bookmark, batches: Iterator[Batch]) -> int | None:
    """How many of today's events come from the rows that a bookmark counts, or None if it holds as it is."""
    sums = NO_CHECKSUMS
    left = mark["events"]
    rejects = 0
    skipped = Counter[str]()
    for batch in batches:
        finals = final_rows(batch.events)[:left]
        sums = checksums(batch.events.take(finals), sums)
        left -= len(finals)
        rejects += len(batch.rejects)
        skipped += batch.skipped
    if sums == mark["checksums"]:
        return None
    earlier = Counter(mark["skipped"])
    still_skipped = sum(min(count, earlier.get(reason, count)) for reason, count in skipped.items())
    return int(max(mark["events"] + earlier.total() - still_skipped + max(mark["rejects"] - rejects, 0), 0))
