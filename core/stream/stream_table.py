"""The stream table: a row for every stream of a shard, and the events of the small streams.

A small stream has no detectors. It costs one row, and its events are held in a log that all small streams share. It is
promoted to active, and gets detectors, at the first event that could raise an alert or that needs more than counting.
Its records are therefore the same as if it had had detectors from the start.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from shiftwatch.core.event_kind import MATCHES
from shiftwatch.core.native.arrays import (
    Array,
    Flags,
    Ids,
    Immutable,
    Ints,
    Row,
    Table,
    grown,
    inline,
    kernel,
    row_type,
)
from shiftwatch.core.native.name_table import UNKNOWN, NameTable
from shiftwatch.core.native.state import Stateful
from shiftwatch.core.native.text import Text, gathered, same
from shiftwatch.core.stream.timing.watermark_kernel import JUMP_WITNESSES
from shiftwatch.core.units import NO_TIME

STREAM = row_type(
    newest=np.int64,
    latest=np.int64,
    heard=np.int64,
    used=np.int64,
    last=np.int32,
    held=np.int16,
    ahead=np.int16,
    kind=np.int8,
    active=np.bool_,
)
"""One stream's row.

- `held`, `last`: the number of the stream's events in the log, and the log's row for the last of them.
- `ahead`: how many of the last held events came more than the expiry span after `latest`. Either their timestamps are
  stray, or the stream expired in between and has started again.
- `latest`, `newest`: the largest timestamp without, and with, the events that are ahead.
- `heard`: when the last event arrived, as the later of its timestamp and the shard's watermark.
- `used`: the shard's count of events at that event.
- `kind`: the stream's `EventKind.code`.
"""
EVENT = row_type(
    time=np.int64,
    start=np.int64,
    sizes=(np.int32, 3),
    before=np.int32,
    margin=np.float32,
    outcome=np.int8,
    home=np.int8,
)
"""One held event. Its two names and its id follow each other in the table's text from `start`, and `sizes` are their
lengths in bytes. `before` is the row of the stream's previous event."""
_MATCH = MATCHES.code
_MIN_COMPACTED_EVENTS = 20_000
"""A shorter log is not worth copying."""
_COUNTS = row_type(events=np.int64, text=np.int64, late=np.int64)
"""The rows of the log and the bytes of its text that are in use, and the late events in one call of `sort`."""
DONE, PROMOTES, RESTARTS, MATCH_HELD = range(4)
"""Why `StreamTable.sort` stopped. DONE: the batch is finished. PROMOTES: the next event promotes its stream. RESTARTS:
the next event shows that its stream expired and has started again. MATCH_HELD: a match was just held."""


class Arrivals(NamedTuple):
    """A batch of incoming events, as columns. An event whose stream number is negative is skipped."""

    streams: Ids
    first: Text
    second: Text
    ids: Text
    kinds: Array
    plain: Flags
    """Whether an event has just two names. No other can be held."""
    outcomes: Array
    home: Array
    margins: Array
    times: Ints
    fronts: Ints
    """The front of the shard's watermark at each event."""


class HoldingRules(NamedTuple):
    """The limits within which a small stream may hold an event, rather than be promoted."""

    max_held: tuple[int, ...]
    """The most events that a small stream may hold, by `EventKind.code`."""
    kind: int
    """The kind of every stream, or -1 if each has that of its first event."""
    tree: bool
    """Whether the model is the tree, which skips a source's later edges."""
    span: int
    """The idle time after which a stream expires, in microseconds, or 0 for never."""
    stop_at_matches: bool
    """Whether to stop after each held match, so that the caller can make its forecast."""


class StreamTable(Stateful):
    """A shard's stream names, a `STREAM` row for each, and the log of held events. A stream's number is its row."""

    names: NameTable
    streams: Annotated[Table, STREAM]
    events: Annotated[Table, EVENT]
    text: Array

    def __init__(self) -> None:
        self.names, self.streams = NameTable(), np.zeros(0, STREAM)
        self.events, self.text, self.counts = np.zeros(0, EVENT), np.zeros(0, np.uint8), np.zeros(1, _COUNTS)
        self._last_found = UNKNOWN

    @property
    def rows(self) -> Table:
        """The rows in use. A forgotten stream keeps its row, which is not active and holds no events."""
        return self.streams[: self.names.count]

    @property
    def size(self) -> int:
        """The bytes that the remembered streams and their held events take."""
        events, text, _ = map(int, self.counts[0].tolist())
        held = int(self.rows["held"].sum())
        return held * (EVENT.itemsize + text // max(events, 1)) + 2 * self.names.remembered * STREAM.itemsize

    def numbers(self, names: Text, limit: int) -> Ids:
        """The number of each named stream. New names get rows until there are `limit` streams, and then `UNKNOWN`."""
        known, numbers = self.names.count, self.names.ids(names, limit)
        if self.names.count > known:
            self.streams = grown(self.streams, self.names.count)
            for field in ("newest", "latest", "heard"):
                self.rows[field][known:] = NO_TIME
        return numbers

    def number_of(self, name: str) -> int:
        """The number of one stream, or `UNKNOWN`. It is most often the one that was asked for last."""
        last = self._last_found
        if not (0 <= last < self.names.count and self.names[last] == name and not self.names.gone[last]):
            text = np.frombuffer(bytearray(name, "utf-8"), np.uint8)
            self._last_found = last = int(self.names.ids((text, np.array([0, len(text)])), 0)[0])
        return last

    def sort(self, arrivals: Arrivals, start: int, rules: HoldingRules, held: Flags) -> tuple[int, int, int]:
        """Holds the events from `start` on that need no detectors, and marks them in `held`.

        Returns the index at which it stopped, the reason (see `DONE`), and how many of the held events were late.
        """
        counts, texts = self.counts[0], (arrivals.first, arrivals.second, arrivals.ids)
        self.events = grown(self.events, int(counts["events"]) + len(held) - start)
        self.text = grown(self.text, int(counts["text"] + sum(bounds[-1] - bounds[start] for _, bounds in texts)))
        counts["late"] = 0
        stop, reason = _hold_events(arrivals, start, self.streams, self.events, self.text, self.counts, rules, held)
        return stop, reason, int(counts["late"])

    def held(self, numbers: Ints) -> Table:
        """The held events of these streams, oldest first, one stream after another."""
        return self.events[_held_rows(self.streams, self.events, numbers)]

    def texts(self, events: Table, field: int) -> Text:
        """One text field of held events: 0 is the first name, 1 the second name, and 2 the event's id."""
        sizes = events["sizes"].astype(np.int64)
        return gathered(self.text, events["start"] + sizes[:, :field].sum(axis=1), sizes[:, field].copy())

    def parties(self, numbers: Ints) -> Ids:
        """For each event that `held` returns, the ids that its stream would give its two names once promoted."""
        return _name_ids(self.held(numbers), self.text, self.streams["held"][numbers].astype(np.int64))

    def restart(self, number: int) -> None:
        """Starts an expired stream again as a small stream, with only the events that were ahead."""
        row = self.streams[number]
        row["held"], row["ahead"], row["active"] = row["ahead"], 0, False
        row["latest"] = row["newest"] = self.held(np.array([number]))["time"].max()

    def promote(self, number: int) -> None:
        """Marks a stream as active, and releases its held events."""
        row = self.streams[number]
        row["held"], row["ahead"], row["active"] = 0, 0, True

    def forget(self, numbers: Ints) -> None:
        self.names.forget(numbers)
        self.streams[numbers] = 0

    def compacted(self) -> "StreamTable":
        """A compacted copy with new stream numbers if much of the table is unused, and otherwise the table itself."""
        many_forgotten = 4 * self.names.forgotten > self.names.count
        should_renumber = many_forgotten or 3 * self.rows["held"].sum() < 2 * self.counts[0]["events"]
        return self.only(np.flatnonzero(~self.names.gone)) if should_renumber else self

    def without_released_events(self) -> "StreamTable":
        """The table, or a copy with the same stream numbers if promoted streams have left much of the log unused."""
        events = int(self.counts[0]["events"])
        if events < _MIN_COMPACTED_EVENTS + self.names.count or events < 2 * self.rows["held"].sum():
            return self
        return self.only(np.arange(self.names.count))

    def only(self, numbers: Ints) -> "StreamTable":
        """A new table of these streams and their held events, numbered in the order given."""
        part = StreamTable()
        part.names, part.streams, part.events = self.names.only(numbers), self.streams[numbers], self.held(numbers)
        sizes = part.events["sizes"].sum(axis=1, dtype=np.int64)
        part.text, bounds = gathered(self.text, part.events["start"].copy(), sizes)
        part.events["start"], part.events["before"] = bounds[:-1], np.arange(len(part.events)) - 1
        part.streams["last"] = np.cumsum(part.streams["held"], dtype=np.int64) - 1
        part.counts[0] = len(part.events), len(part.text), 0
        return part

    def extend(self, other: "StreamTable") -> None:
        """Adds the streams of another table, which has none of these names and has forgotten none."""
        events, text = int(self.counts[0]["events"]), int(self.counts[0]["text"])
        numbers = self.numbers(other.names.texts(np.arange(other.names.count)), self.names.count + other.names.count)
        rows, held = other.rows.copy(), other.events[: other.counts[0]["events"]].copy()
        rows["last"] += events
        held["before"] += events
        held["start"] += text
        self.streams[numbers], self.events = rows, grown(self.events, events + len(held))
        self.events[events : events + len(held)] = held
        self.text = np.concatenate([self.text[:text], other.text[: other.counts[0]["text"]]])
        self.counts[0] = events + len(held), len(self.text), 0

    def values_to_save(self) -> dict[str, Any]:
        return {
            "streams": self.rows,
            "events": self.events[: self.counts[0]["events"]].view(Immutable),
            "text": self.text[: self.counts[0]["text"]].view(Immutable),
        }

    def after_load(self) -> None:
        self.counts[0] = len(self.events), len(self.text), 0


@inline
def _same_text(text: Array, start: int, size: int, other: Array, other_start: int, other_size: int) -> bool:
    return size == other_size and same(text, start, other, other_start, size)


@inline
def _field_equals(event: Row, text: Array, field: int, column: Text, k: int) -> bool:
    """Whether one text field of a held event (see `StreamTable.texts`) equals piece `k` of `column`."""
    start = event["start"] + (field > 0) * event["sizes"][0] + (field > 1) * event["sizes"][1]
    return _same_text(text, start, event["sizes"][field], column[0], column[1][k], column[1][k + 1] - column[1][k])


@inline
def _can_hold(new: Arrivals, k: int, stream: Row, count: int, events: Table, text: Array, rules: HoldingRules) -> bool:
    """Whether event `k` can be held after the stream's last `count` events.

    It cannot if it is not plain or of the wrong kind, if the stream is full, if it is a duplicate, or if a tree
    would skip it.
    """
    if not new.plain[k] or new.kinds[k] != stream["kind"] or count >= rules.max_held[stream["kind"]]:
        return False
    at, has_id = stream["last"], new.ids[1][k + 1] > new.ids[1][k]
    for _ in range(count if has_id or rules.tree else 0):
        if rules.tree and _field_equals(events[at], text, 0, new.first, k):
            return False
        same_id = has_id and _field_equals(events[at], text, 2, new.ids, k)
        if same_id and (new.kinds[k] == _MATCH or _field_equals(events[at], text, 1, new.second, k)):
            return False
        at = events[at]["before"]
    return True


@inline
def _hold(new: Arrivals, k: int, stream: Row, events: Table, text: Array, counts: Row) -> None:
    """Appends event `k` to the log, as the stream's last event."""
    event, time = events[counts["events"]], new.times[k]
    event["time"], event["start"], event["before"] = time, counts["text"], stream["last"]
    event["margin"], event["outcome"], event["home"] = new.margins[k], new.outcomes[k], new.home[k]
    for field, (letters, bounds) in enumerate((new.first, new.second, new.ids)):
        event["sizes"][field] = bounds[k + 1] - bounds[k]
        for at in range(bounds[k], bounds[k + 1]):
            text[counts["text"]] = letters[at]
            counts["text"] += 1
    counts["late"] += NO_TIME < time < stream["newest"]
    stream["last"], stream["held"], stream["newest"] = counts["events"], stream["held"] + 1, max(stream["newest"], time)
    counts["events"] += 1


@kernel
def _hold_events(
    new: Arrivals,
    start: int,
    streams: Table,
    events: Table,
    text: Array,
    counts: Table,
    rules: HoldingRules,
    held: Flags,
) -> tuple[int, int]:
    """The loop of `StreamTable.sort`. Returns the index at which it stopped, and the reason."""
    for k in range(start, len(held)):
        if new.streams[k] < 0:
            continue
        stream, time = streams[new.streams[k]], new.times[k]
        if not (stream["active"] or stream["held"]):
            stream["kind"] = new.kinds[k] if rules.kind < 0 else rules.kind
        stream["heard"] = max(new.fronts[k], time)
        ahead = stream["ahead"] > 0 if time == NO_TIME else NO_TIME < stream["latest"] < time - rules.span < time
        count = stream["ahead"] if ahead else stream["held"]
        fits = (ahead or not stream["active"]) and _can_hold(new, k, stream, count, events, text, rules)
        if ahead and stream["ahead"]:
            expired_again = NO_TIME < events[stream["last"]]["time"] < max(time, NO_TIME + rules.span) - rules.span
            if expired_again or stream["ahead"] >= min(JUMP_WITNESSES, rules.max_held[stream["kind"]]):
                return k, RESTARTS
        if not fits and (stream["held"] or not stream["active"]):
            return k, PROMOTES
        if ahead and fits:
            stream["ahead"] += 1
        else:
            stream["ahead"], stream["latest"] = 0, max(stream["latest"], time)
        if fits:
            held[k] = True
            _hold(new, k, stream, events, text, counts[0])
            if rules.stop_at_matches and new.kinds[k] == _MATCH:
                return k + 1, MATCH_HELD
    return len(held), DONE


@kernel
def _held_rows(streams: Table, events: Table, numbers: Ints) -> Ints:
    """The log's rows for the held events of these streams, found by following each event's `before`."""
    end = 0
    for number in numbers:
        end += streams[number]["held"]
    rows = np.empty(end, np.int64)
    for number in numbers[::-1]:
        at = streams[number]["last"]
        for _ in range(streams[number]["held"]):
            end -= 1
            rows[end], at = at, events[at]["before"]
    return rows


@kernel
def _name_ids(events: Table, text: Array, counts: Ints) -> Ids:
    """Numbers each stream's names in order of first appearance. `counts` is the number of events per stream."""
    ids, first = np.empty((len(events), 2), np.int32), 0
    for count in counts:
        starts, sizes, known = np.empty(2 * count, np.int64), np.empty(2 * count, np.int64), 0
        for k in range(first, first + count):
            for side in range(2):
                starts[known] = events[k]["start"] + side * events[k]["sizes"][0]
                sizes[known] = events[k]["sizes"][side]
                number = 0
                while not _same_text(text, starts[number], sizes[number], text, starts[known], sizes[known]):
                    number += 1
                ids[k, side], known = number, max(known, number + 1)
        first += count
    return ids
