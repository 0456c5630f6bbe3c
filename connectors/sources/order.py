"""Puts a history in order: by time, then by round, with each race's rows together and no file's overlap twice."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.wire.batch import STARTER, Batch, kind_codes, numbers
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.connectors.wire.zones import zone_table
from shiftwatch.core.event_kind import MATCHES, MAX_STARTER_GAP, MAX_STARTERS, MIN_RACE_GAP
from shiftwatch.core.native.arrays import Array, Flags, Ints
from shiftwatch.core.status import FINAL
from shiftwatch.core.units import DAY, NO_TIME

_BATCH_EVENTS = 2**16
"""The size of the batches that sorted events are delivered in."""
_CONTENT = ["stream", "first", "second", "outcome", "status", "time"]
"""The columns in which an event that two files share is the same."""


class OrderCheck:
    """Is shown a history's events as they are read, and tells whether they must be sorted."""

    def __init__(self, reading: Reading) -> None:
        self.latest = NO_TIME
        self.has_fallen = False
        self.must_sort = False
        self._zone = zone_table(reading.timezone)
        self._origin: str | None = None

    def add(self, events: pa.RecordBatch) -> None:
        if not len(events):
            return
        times = numbers(events, "time")
        is_undated = times == NO_TIME
        times = np.append(self.latest, times[~is_undated])
        falls = np.flatnonzero(times[1:] < times[:-1])
        # Within an hour that repeats when the clocks go back, local times fall.
        is_repeated = self._zone.is_repeated(times[falls]) & self._zone.is_repeated(times[falls + 1])
        self.has_fallen |= not (is_repeated & (times[falls] - times[falls + 1] < DAY)).all()
        origin = events["origin"][0].as_py()
        may_overlap = self._origin not in (None, origin) and len(times) > 1 and times[1] == self.latest
        has_rounds = not np.isnan(events["round"].to_numpy()).all()
        has_seasons = is_undated.all() and events["season"].null_count < len(events)
        has_starters = (events["outcome"].to_numpy() == STARTER).any()
        self.must_sort |= bool(self.has_fallen or may_overlap or has_rounds or has_seasons or has_starters)
        self.latest = int(times[-1])
        self._origin = origin


def in_order(batch: Batch, reading: Reading) -> Iterator[Batch]:
    """Yields the events in batches, stably sorted. An event without a time stays after the one before it."""
    events = batch.events
    is_repeat = _in_an_earlier_file(events)
    skipped = batch.skipped + Counter(overlap=int(is_repeat.sum()))
    events = events.filter(~is_repeat) if is_repeat.any() else events
    times = _filled(numbers(events, "time"), events["time"].to_numpy() != NO_TIME)
    rounds = np.nan_to_num(numbers(events, "round"))
    if (times != NO_TIME).any():
        times = _after_earlier_versions(events, times)
        order = np.lexsort((rounds, times)) if rounds.any() else np.argsort(times, kind="stable")
    else:
        order = _undated_order(events, rounds, reading)
    if (events["outcome"].to_numpy() == STARTER).any():
        order = order[_race_order(events.take(order), times[order])]
    for start in range(0, max(len(order), 1), _BATCH_EVENTS):
        part = events.take(order[start : start + _BATCH_EVENTS])
        yield Batch(part) if start else Batch(part, batch.rejects, skipped, doubts=batch.doubts, presets=batch.presets)


def _filled(values: Array, is_known: Flags) -> Array:
    """Gives each value that is not known the last that is."""
    return np.asarray(values[np.maximum.accumulate(np.where(is_known, np.arange(len(values)), 0))])


def _after_earlier_versions(events: pa.RecordBatch, times: Ints) -> Ints:
    """Times to sort by, which keep a match's versions in the order of the rows.

    A match may be played before the time that its fixture gave. If the rows run backwards, only fixtures stay ahead.
    """
    rows = np.flatnonzero((kind_codes(events) == MATCHES.code) & events["id"].is_valid().to_numpy(zero_copy_only=False))
    if not len(rows):
        return times
    own = events.take(rows)
    sides = [choose(own["first"], own["second"]) for choose in (pc.min_element_wise, pc.max_element_wise)]
    parts = own["stream"].dictionary_decode(), own["id"], own["season"].fill_null(""), *sides
    matches = pc.binary_join_element_wise(*parts, "\n").dictionary_encode().indices.to_numpy().astype(np.int64)
    order = np.argsort(matches, kind="stable")
    distinct, ranks = np.unique(times[rows[order]], return_inverse=True)
    stays_ahead = (numbers(own, "status")[order] != FINAL) | (np.sign(np.diff(times)).sum() >= 0)
    latest = np.maximum.accumulate(matches[order] * len(distinct) + ranks * stays_ahead) % len(distinct)
    times = times.copy()
    times[rows[order]] = distinct[np.maximum(ranks, latest)]
    return times


def _undated_order(events: pa.RecordBatch, rounds: Array, reading: Reading) -> Ints:
    """Orders by season and round. Rounds alone may be those of many tournaments, so the rows must not run backwards."""
    seasons = events["season"].fill_null("").dictionary_encode()
    years = np.array(
        [int(found[0]) if (found := re.search(r"\d{1,9}", own)) else -1 for own in seasons.dictionary.to_pylist()]
    )
    if len(years) and years.min() >= 0:
        return np.lexsort((rounds, years[seasons.indices.to_numpy()]))
    steps = np.diff(rounds)
    if reading.asks and reading.needs_order and np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
        remedy = "add a column date or season, or give --map round= if the rows are in order"
        raise InputError(f"{events['origin'][0]}s have no dates, and their rounds run backwards; {remedy}")
    return np.arange(len(events))


def _in_an_earlier_file(events: pa.RecordBatch) -> Flags:
    """Marks the events that an earlier file has too, where it has most of the later one's from the time they share.

    Files that are parts of one history share time, but only by chance an event.
    """
    files = events["origin"].indices.to_numpy()
    is_repeat = np.zeros(len(events), np.bool_)
    if not len(events) or files.min() == files.max():
        return is_repeat
    times = numbers(events, "time")
    texts = (events[name].cast(pa.string()) for name in _CONTENT)
    contents = pc.binary_join_element_wise(*texts, "\n").dictionary_encode().indices.to_numpy()
    seen = np.zeros(len(events), np.int64)
    earliest = np.inf
    latest = -np.inf
    for rows in np.split(np.arange(len(events)), np.flatnonzero(np.diff(files)) + 1):
        rows = rows[times[rows] != NO_TIME]
        rows = rows[np.argsort(contents[rows], kind="stable")]
        own = contents[rows]
        copies = np.arange(len(rows)) - np.searchsorted(own, own) + 1
        is_seen = copies <= seen[own]
        # A file of one match may well be the second of a double-header.
        if len(rows) > 1 and 2 * is_seen.sum() > np.count_nonzero((earliest <= times[rows]) & (times[rows] <= latest)):
            is_repeat[rows] = is_seen
        np.maximum.at(seen, own, copies)
        earliest = min([earliest, *np.sort(times[rows])[:1]])
        latest = max([latest, *np.sort(times[rows])[-1:]])
    return is_repeat


def _race_order(events: pa.RecordBatch, times: Ints) -> Ints:
    """For events in time order: an order in which each starter follows the first row of its race.

    Raises InputError if a race is past the limit.
    """
    parts = events["stream"].dictionary_decode(), events["id"], pc.utf8_lower(events["competition"])
    names = pc.binary_join_element_wise(*parts, "\0", null_handling="replace")
    codes = names.dictionary_encode().indices.to_numpy()
    rows = np.arange(len(events))
    codes = np.where(events["outcome"].to_numpy() == STARTER, codes, -1 - rows)
    by_name = np.argsort(codes, kind="stable")
    is_new_name = np.diff(codes[by_name], prepend=len(events)) != 0
    gaps = np.where(is_new_name, MAX_STARTER_GAP, np.diff(times[by_name], prepend=0))
    # Between the two gaps, a name that comes again is another race if its next rows have a winner.
    starts = np.flatnonzero(gaps >= MIN_RACE_GAP)
    begins = gaps >= MAX_STARTER_GAP
    begins[starts] |= np.logical_or.reduceat(numbers(events, "margin")[by_name] == 1, starts)
    sizes = np.diff(np.flatnonzero(begins), append=len(events))
    if sizes.max() > MAX_STARTERS:
        name = events["id"][by_name[begins][sizes.argmax()]]
        raise InputError(f"the race {name} has {sizes.max():,} rows, and the limit is {MAX_STARTERS:,} starters")
    rows[by_name] = by_name[begins][np.cumsum(begins) - 1]
    return np.argsort(rows, kind="stable")
