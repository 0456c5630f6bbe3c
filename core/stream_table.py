"""Every stream of a shard, and the events of those that are still too small to need watchers.

Such a stream costs a row, and its events lie in a log that all share. It wakes, and gets watchers, with the first
event that they might speak of or that needs more than counting. So its records are those of having had them all along.
"""

from typing import NamedTuple

import numpy as np

from shiftwatch.core.detectors.watermark import WITNESSES
from shiftwatch.core.event_kind import EDGES, MATCHES
from shiftwatch.core.native.arrays import (
    Array,
    Flags,
    Ids,
    Immutable,
    Ints,
    Row,
    State,
    Table,
    columns_of,
    grown,
    inline,
    kernel,
    row_type,
    table_of,
)
from shiftwatch.core.native.name_table import NameTable
from shiftwatch.core.native.text import Text, gathered, same
from shiftwatch.core.units import NO_TIME

STREAM = row_type(
    newest=np.int64,
    latest=np.int64,
    heard=np.int64,
    last=np.int32,
    held=np.int16,
    ahead=np.int16,
    stamps=np.int8,
    kind=np.int8,
    active=np.bool_,
)
"""`held` events lead back from `last`. The last `ahead` of them, with so many `stamps`, came more than a span after
`latest`: they are strays, or else the stream was forgotten in between. `newest` counts strays too. `heard` is when its
last event came, by that event's time or by the shard's."""
EVENT = row_type(
    time=np.int64,
    start=np.int64,
    sizes=(np.int32, 3),
    before=np.int32,
    margin=np.float32,
    outcome=np.int8,
    home=np.int8,
)
"""Its two names and its id follow each other in the text, from `start`."""
_MATCH = MATCHES.code
_COUNTS = row_type(events=np.int64, text=np.int64, late=np.int64)
DONE, PROMOTES, RETURNS, PLAYED = range(4)
"""Why sorting stops. The next event wakes its stream, or shows that it has come back after being forgotten; or the last
was a match that was held."""


class Arrivals(NamedTuple):
    """Events as columns. A stream below 0 is none."""

    streams: Ids
    first: Text
    second: Text
    ids: Text
    kinds: Array
    outcomes: Array
    home: Array
    margins: Array
    times: Ints


class HoldingRules(NamedTuple):
    most: tuple[int, ...]
    """By kind: the most events that a small stream may hold."""
    kind: int
    """The kind of every stream, or -1 if each has that of its first event."""
    tree: bool
    span: int
    """After which a stream is forgotten, or 0."""
    now: int
    stop_at_matches: bool


class StreamTable:
    def __init__(self) -> None:
        self.names, self.streams = NameTable(), np.zeros(0, STREAM)
        self.events, self.text, self.counts = np.zeros(0, EVENT), np.zeros(0, np.uint8), np.zeros(1, _COUNTS)

    @property
    def rows(self) -> Table:
        """A forgotten stream's is neither awake nor holds anything."""
        return self.streams[: self.names.count]

    def numbers(self, names: Text, limit: int) -> Ids:
        known, numbers = self.names.count, self.names.ids(names, limit)
        if self.names.count > known:
            self.streams = grown(self.streams, self.names.count)
            for field in ("newest", "latest", "heard"):
                self.rows[field][known:] = NO_TIME
        return numbers

    def sort(self, arrivals: Arrivals, start: int, rules: HoldingRules, held: Flags) -> tuple[int, int, int]:
        """Holds and marks the events that need no watchers. Returns where it stopped, why, and how many were late."""
        counts, texts = self.counts[0], (arrivals.first, arrivals.second, arrivals.ids)
        self.events = grown(self.events, int(counts["events"]) + len(held) - start)
        self.text = grown(self.text, int(counts["text"] + sum(bounds[-1] - bounds[start] for _, bounds in texts)))
        counts["late"] = 0
        return *_sort(arrivals, start, self.streams, self.events, self.text, self.counts, rules, held), int(
            counts["late"]
        )

    def held(self, numbers: Ints) -> Table:
        """The events of these streams, one stream after another."""
        return self.events[_chains(self.streams, self.events, numbers)]

    def texts(self, events: Table, field: int) -> Text:
        sizes = events["sizes"].astype(np.int64)
        return gathered(self.text, events["start"] + sizes[:, :field].sum(axis=1), sizes[:, field].copy())

    def parties(self, numbers: Ints) -> Ids:
        """For the events that `held` gives, the two ids that their streams would give the names."""
        return _parties(self.held(numbers), self.text, self.streams["held"][numbers].astype(np.int64))

    def restart(self, number: int) -> None:
        """Only the events that were ahead remain."""
        row = self.streams[number]
        row["held"], row["ahead"], row["stamps"], row["active"] = row["ahead"], 0, 0, False
        row["latest"] = row["newest"] = self.held(np.array([number]))["time"].max()

    def promote(self, number: int) -> None:
        row = self.streams[number]
        row["held"], row["ahead"], row["stamps"], row["active"] = 0, 0, 0, True

    def forget(self, numbers: Ints) -> None:
        self.names.forget(numbers)
        self.streams[numbers] = 0

    def tidied(self) -> "StreamTable":
        """Itself; or if much of it is no longer needed, a copy with new numbers."""
        wasteful = (
            4 * self.names.forgotten > self.names.count or 3 * self.rows["held"].sum() < 2 * self.counts[0]["events"]
        )
        return self.only(np.flatnonzero(~self.names.gone)) if wasteful else self

    def only(self, numbers: Ints) -> "StreamTable":
        part = StreamTable()
        part.names, part.streams, part.events = self.names.only(numbers), self.streams[numbers], self.held(numbers)
        part.text, bounds = gathered(
            self.text, part.events["start"].copy(), part.events["sizes"].sum(axis=1, dtype=np.int64)
        )
        part.events["start"], part.events["before"] = bounds[:-1], np.arange(len(part.events)) - 1
        part.streams["last"] = np.cumsum(part.streams["held"], dtype=np.int64) - 1
        part.counts[0] = len(part.events), len(part.text), 0
        return part

    def save(self) -> State:
        events, text = self.events[: self.counts[0]["events"]], self.text[: self.counts[0]["text"]]
        streams = columns_of(self.rows)
        streams["awake"], streams["edges"] = streams.pop("active"), streams.pop("kind") == EDGES.code
        return {
            "names": self.names.save(),
            "streams": streams,
            "events": columns_of(events.view(Immutable)),
            "text": text.view(Immutable),
        }

    def load(self, state: State) -> None:
        self.names.load(state["names"])
        streams = state["streams"]
        streams |= {"active": streams["awake"], "kind": np.where(streams["edges"], EDGES.code, MATCHES.code)}
        self.streams, self.events = table_of(STREAM, streams), table_of(EVENT, state["events"])
        self.text = np.asarray(state["text"])
        self.counts[0] = len(self.events), len(self.text), 0


@inline
def _same(text: Array, start: int, size: int, other: Array, other_start: int, other_size: int) -> bool:
    return size == other_size and same(text, start, other, other_start, size)


@inline
def _holds(event: Row, text: Array, field: int, column: Text, k: int) -> bool:
    start = event["start"] + (field > 0) * event["sizes"][0] + (field > 1) * event["sizes"][1]
    return _same(text, start, event["sizes"][field], column[0], column[1][k], column[1][k + 1] - column[1][k])


@inline
def _fits(new: Arrivals, k: int, stream: Row, count: int, events: Table, text: Array, rules: HoldingRules) -> bool:
    """Whether this event would simply be accepted after the stream's last `count`."""
    if new.kinds[k] != stream["kind"] or count >= rules.most[stream["kind"]]:
        return False
    at, named = stream["last"], new.ids[1][k + 1] > new.ids[1][k]
    for _ in range(count if named or rules.tree else 0):
        if rules.tree and _holds(events[at], text, 0, new.first, k):
            return False
        if (
            named
            and _holds(events[at], text, 2, new.ids, k)
            and (new.kinds[k] == _MATCH or _holds(events[at], text, 1, new.second, k))
        ):
            return False
        at = events[at]["before"]
    return True


@inline
def _hold(new: Arrivals, k: int, stream: Row, events: Table, text: Array, counts: Row) -> None:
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
def _sort(
    new: Arrivals,
    start: int,
    streams: Table,
    events: Table,
    text: Array,
    counts: Table,
    rules: HoldingRules,
    held: Flags,
) -> tuple[int, int]:
    for k in range(start, len(held)):
        if new.streams[k] < 0:
            continue
        stream, time = streams[new.streams[k]], new.times[k]
        if not (stream["active"] or stream["held"]):
            stream["kind"] = new.kinds[k] if rules.kind < 0 else rules.kind
        stream["heard"] = max(rules.now, time)
        ahead = stream["ahead"] > 0 if time == NO_TIME else NO_TIME < stream["latest"] < time - rules.span < time
        stamps = stream["stamps"] + (time != events[stream["last"]]["time"]) if stream["ahead"] else 1
        fits = (ahead or not stream["active"]) and _fits(
            new, k, stream, stream["ahead"] if ahead else stream["held"], events, text, rules
        )
        if ahead and stream["ahead"]:
            again = NO_TIME < events[stream["last"]]["time"] < max(time, NO_TIME + rules.span) - rules.span
            if stamps == WITNESSES or again or not fits:
                return k, RETURNS
        if not fits and (stream["held"] or not stream["active"]):
            return k, PROMOTES
        if ahead and fits:
            stream["ahead"], stream["stamps"] = stream["ahead"] + 1, stamps
        else:
            stream["ahead"], stream["latest"] = 0, max(stream["latest"], time)
        if fits:
            held[k] = True
            _hold(new, k, stream, events, text, counts[0])
            if rules.stop_at_matches and new.kinds[k] == _MATCH:
                return k + 1, PLAYED
    return len(held), DONE


@kernel
def _chains(streams: Table, events: Table, numbers: Ints) -> Ints:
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
def _parties(events: Table, text: Array, counts: Ints) -> Ids:
    ids, first = np.empty((len(events), 2), np.int32), 0
    for count in counts:
        starts, sizes, known = np.empty(2 * count, np.int64), np.empty(2 * count, np.int64), 0
        for k in range(first, first + count):
            for side in range(2):
                starts[known], sizes[known] = (
                    events[k]["start"] + side * events[k]["sizes"][0],
                    events[k]["sizes"][side],
                )
                number = 0
                while not _same(text, starts[number], sizes[number], text, starts[known], sizes[known]):
                    number += 1
                ids[k, side], known = number, max(known, number + 1)
        first += count
    return ids
