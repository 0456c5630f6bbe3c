"""Migrates a bookmark of the state formats up to 4. Those releases may have read its files otherwise."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.sources.bookmark import NO_CHECKSUMS, Bookmark, checksums, final_rows
from shiftwatch.connectors.wire.batch import Batch
from shiftwatch.core.status import FINAL

log = logging.getLogger(__name__)

Read = Callable[[Mapping[str, Any]], Iterator[Batch]]
"""Reads a bookmark's files whole, with some answers. Raises InputError if they are refused."""
_GUESSED_ENCODINGS = ("cp1252", "utf-16-le", "utf-16-be")
"""Those releases took for one of these what was not UTF-8. They also asked no questions."""
_NEW_SKIPS = ("placeholder", "non_starter", "not_new", "overlap")
"""The reasons for skipping a row that those releases counted."""


class _Trial(NamedTuple):
    """What the files give with some answers."""

    answers: dict[str, Any]
    differs: bool
    """Whether the events are other than those that the bookmark covers."""
    undecodable: int
    newly_skipped: int


def upgraded(mark: Bookmark, read: Read) -> Bookmark:
    """Returns a bookmark at the same place in today's events, with the answers that let the files be read."""
    trials = list(_trials(mark, read))
    if not trials:
        # The ordinary reading will say what is wrong.
        return mark | {"answers": {}}
    best = min(trials, key=lambda trial: (trial.differs, trial.undecodable))
    mark = mark | {"answers": best.answers}
    return _by_count(mark, mark["events"] - best.newly_skipped, read) if best.differs else mark


def _trials(mark: Bookmark, read: Read) -> Iterator[_Trial]:
    """Tries today's reading, and then ever more of those releases' ways, until one gives their events."""
    is_decoded = False
    for encoding in (None, *_GUESSED_ENCODINGS):
        for asks in (True, False):
            with suppress(InputError):
                trial = _trial(mark, read, {"asks": asks, "encoding": encoding})
                yield trial
                is_decoded |= not trial.undecodable
                if not (trial.differs or trial.undecodable):
                    return
        if is_decoded:
            return


def _trial(mark: Bookmark, read: Read, answers: dict[str, Any]) -> _Trial:
    sums = NO_CHECKSUMS
    left = mark["events"]
    undecodable = 0
    skipped = Counter[str]()
    for batch in read(answers):
        finals = final_rows(batch.events)[:left]
        sums = checksums(batch.events.take(finals), sums)
        left -= len(finals)
        undecodable += sum(reject.reason == "undecodable" for reject in batch.rejects)
        skipped += batch.skipped
    return _Trial(answers, sums != mark["checksums"], undecodable, sum(skipped[reason] for reason in _NEW_SKIPS))


def _by_count(mark: Bookmark, left: int, read: Read) -> Bookmark:
    """A bookmark after the first `left` of the rows that the release counted.

    Of the rows that are not final, it skipped as many as the bookmark says, and counted the others.
    """
    unplayed = mark["skipped"].get("unplayed", 0)
    new: Bookmark = {"events": 0, "head": None, "checksums": NO_CHECKSUMS}
    for batch in read(mark["answers"]):
        is_unplayed = batch.events["status"].to_numpy() != FINAL
        is_counted = ~is_unplayed | (np.cumsum(is_unplayed) > unplayed)
        events = batch.events.filter(np.cumsum(is_counted) <= left)
        unplayed -= int(is_unplayed.sum())
        left -= int(is_counted.sum())
        finals = final_rows(events)
        if len(finals) and not new["head"]:
            new["head"] = checksums(events.take(finals[:1]), NO_CHECKSUMS)
        new["checksums"] = checksums(events, new["checksums"])
        new["events"] += len(finals)
    if left > 0:
        # The files are too short, as the ordinary reading will say.
        return mark
    log.warning(
        f"{mark['paths'][0]} does not give the events that the earlier version read from it, so it goes on "
        "after as many rows. To have the earlier rows read anew, use a new --state folder."
    )
    return mark | new
