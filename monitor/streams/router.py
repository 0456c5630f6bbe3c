"""A shard's streams: which of them each event goes to, and when they are born, wake and are forgotten."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.wire.batch import Receipt, by_stream, numbers, text_buffers
from shiftwatch.connectors.wire.records import Line
from shiftwatch.core.arrays import Ids, Ints, State
from shiftwatch.core.clock import Clock
from shiftwatch.core.names import UNKNOWN
from shiftwatch.core.results import NO_TIME
from shiftwatch.core.roster import DONE, PLAYED, RETURNS, Roster, Rules
from shiftwatch.core.watchers import LINEUPS
from shiftwatch.monitor.settings.options import MonitorSettings
from shiftwatch.monitor.streams import small
from shiftwatch.monitor.streams.intake import too_many_streams
from shiftwatch.monitor.streams.kinds import EDGES, MATCHES, Kind, kind_of
from shiftwatch.monitor.streams.publisher import Said
from shiftwatch.monitor.streams.stream import NO_LIMIT, Forecast, Stream, forgetting_span

_CLOSED_AT_ONCE = 5000


@dataclass
class Routed:
    """What came of some events. Each thing said, and each forecast, has the row that prompted it."""

    forecasts: list[tuple[int, Forecast]] | None
    said: list[tuple[int, Said | Line]] = field(default_factory=list)
    receipts: list[Receipt] = field(default_factory=list)
    arrivals: Counter[str] = field(default_factory=Counter)
    born: list[str] = field(default_factory=list)


class Router:
    def __init__(self, settings: MonitorSettings, snapshots: Mapping[str, pa.RecordBatch]) -> None:
        """`snapshots` are the edges that streams start from."""
        self.settings, self.snapshots = settings, snapshots
        self.roster, self.awake = Roster(), dict[str, Stream]()
        self.clock = Clock(span) if (span := forgetting_span(settings)) else None
        self.started_from = False
        """Some stream has taken its snapshot."""
        self.has_events = False
        """Some event has been accepted, although its stream may since have been forgotten."""

    @property
    def name_count(self) -> int:
        """Each stream's accounts or teams, added up."""
        asleep = np.flatnonzero(self.roster.rows["held"])
        starts = np.cumsum(counts := self.roster.streams["held"][asleep], dtype=np.int64) - counts
        held = np.maximum.reduceat(self.roster.parties(asleep).max(axis=1), starts) + 1
        return int(held.sum()) + sum(stream.intake.names.remembered for stream in self.awake.values())

    @property
    def failures(self) -> list[dict[str, str]]:
        """The detectors that have failed since the streams were loaded."""
        return [
            {"stream": stream.name, "detector": detector, "error": error}
            for stream in list(self.awake.values())
            for detector, error in stream.watchers.failures.items()
        ]

    def numbers_of(self, names: list[str]) -> Ids:
        return self.roster.numbers(text_buffers(pa.array(names, pa.string())), 0)

    def stream(self, name: str) -> Stream | None:
        """A small one is made for the occasion."""
        if name in self.awake or (number := int(self.numbers_of([name])[0])) == UNKNOWN:
            return self.awake.get(name)
        return small.as_stream(self.roster, number, self.settings)

    def add(self, events: pa.RecordBatch, forecasts: bool = False) -> Routed:
        """What is said comes in the order of the events that prompted it, whichever stream they are of."""
        routed = Routed([] if forecasts else None)
        whole, rules = [(slice(0, len(events)), False)] if len(events) else [], self._rules(routed)
        for stretch, moved in self.clock.stretches(numbers(events, "time")) if self.clock else whole:
            self._route(events[stretch], np.arange(stretch.start, stretch.stop), rules, routed)
            if self.clock and moved:
                routed.said += ((stretch.stop - 1, said) for said in self._forget_idle(self.clock))
                rules = rules._replace(now=self.clock.time)
        routed.said.sort(key=lambda entry: entry[0])
        self.has_events |= any(receipt.accepted for receipt in routed.receipts)
        return routed

    def closing(self) -> Iterator[list[Said | Line]]:
        """Every open segment, some at a time."""
        known = np.flatnonzero(~self.roster.names.gone)
        for start in range(0, len(known), _CLOSED_AT_ONCE):
            yield list(self._last_words(known[start : start + _CLOSED_AT_ONCE], forgotten=False))

    def under(self, settings: MonitorSettings) -> "Router":
        """The same streams with other settings. What was accepted stays accepted."""
        router, rows = Router(settings, self.snapshots), self.roster.rows
        for number in np.flatnonzero(rows["edges"] & (rows["held"] >= (settings.max_burst or NO_LIMIT))).tolist():
            self._wake(number)
        router.load(self.save())
        return router

    def save(self) -> State:
        streams = [stream.save() for stream in self.awake.values()]
        clock = self.clock and self.clock.save()
        return {"awake": streams, "roster": self.roster.save(), "clock": clock, "has_events": self.has_events}

    def load(self, state: State) -> None:
        self.awake = {saved["name"]: Stream.load(saved, self.settings) for saved in state["awake"]}
        self.roster.load(state["roster"])
        self.has_events = state["has_events"]
        if self.clock and state["clock"]:
            self.clock.load(state["clock"])

    def _route(self, events: pa.RecordBatch, rows: Ints, rules: Rules, routed: Routed) -> None:
        if not self.clock and len(events["stream"].dictionary) == 1 and self._sole(events, rows, routed):
            return
        roster, streams = self.roster, self._numbers(events, routed)
        arrivals = small.arrivals(events, streams)
        held, fed, at, why = np.zeros(len(events), np.bool_), 0, 0, PLAYED

        def feed(until: int) -> int:
            wanted = fed + np.flatnonzero(~held[fed:until] & (streams[fed:until] != UNKNOWN))
            for name, own_rows, own in by_stream(events if len(wanted) == len(events) else events.take(wanted)):
                self._feed(self.awake[name], own, rows[wanted[own_rows]], routed)
            return until

        while why != DONE:
            at, why, late = roster.sort(arrivals, at, rules, held)
            routed.receipts += [Receipt(late=late)] * bool(late)
            if why == PLAYED and routed.forecasts is not None:
                routed.forecasts += ((rows[at - 1], made) for made in self._last_forecast(int(streams[at - 1])))
            elif why != DONE:
                number = int(streams[at])
                fed = feed(at) if roster.streams[number]["awake"] else fed
                said = self._restart(number) if why == RETURNS else self._wake(number, routed)
                routed.said += ((rows[at], item) for item in said)
        feed(len(events))
        routed.receipts.append(Receipt(int(held.sum())))
        holders, counts = np.unique(streams[held].astype(np.int64), return_counts=True)
        routed.arrivals.update(dict(zip(small.names_of(self.roster, holders), counts.tolist(), strict=True)))

    def _sole(self, events: pa.RecordBatch, rows: Ints, routed: Routed) -> bool:
        """Events that are all of one stream that is awake need no sorting."""
        stream = self.awake.get(events["stream"].dictionary[0].as_py())
        if not stream or (row := self.roster.streams[self.numbers_of([stream.name])[0]])["held"]:
            return False
        self._feed(stream, events, rows, routed)
        row["latest"] = row["heard"] = stream.latest_time
        return True

    def _numbers(self, events: pa.RecordBatch, routed: Routed) -> Ids:
        """Of each event's stream. New streams are numbered in order of appearance, while there is room."""
        known, limit = self.roster.names.count, self.settings.max_streams
        streams = self.roster.numbers(text_buffers(events["stream"].dictionary_decode()), min(limit, NO_LIMIT))
        if (refused := streams == UNKNOWN).any():
            routed.receipts.append(Receipt(rejects=too_many_streams(events.filter(refused), limit)))
        routed.born += small.names_of(self.roster, np.arange(known, self.roster.names.count))
        return streams

    def _rules(self, routed: Routed) -> Rules:
        settings = self.settings

        def most(kind: Kind) -> int:
            if settings.model and kind_of(settings.model) is not kind:
                return -1
            # What starts from a snapshot is not small.
            room = 0 if self.snapshots and kind is EDGES else kind.name_limit(settings) // 2
            return min(LINEUPS[kind.model].silent, room)

        edges = min(most(EDGES), (settings.max_burst or NO_LIMIT) - 1)
        span, now = (self.clock.span, self.clock.time) if self.clock else (0, NO_TIME)
        return Rules(edges, most(MATCHES), settings.model == "tree", span, now, routed.forecasts is not None)

    def _feed(self, stream: Stream, events: pa.RecordBatch, rows: Ints, routed: Routed) -> None:
        for added in stream.add(events, stream.kind.name_limit(self.settings)):
            own = rows[added.part]
            routed.receipts.append(added.receipt)
            routed.arrivals[stream.name] += added.receipt.accepted
            routed.said += ((own[row], said) for row, said in added.said)
            if routed.forecasts is not None:
                routed.forecasts += zip(
                    own[added.rows].tolist(), stream.latest_forecasts(len(added.rows)), strict=False
                )

    def _wake(self, number: int, routed: Routed | None = None) -> list[Said]:
        """The events that it held have been counted already."""
        name, events = self.roster.names[number], small.held_events(self.roster, number)
        if not (stream := self.awake.get(name)):
            stream = self.awake[name] = Stream(name, small.model_of(self.roster, number, self.settings), self.settings)
            if routed and name in self.snapshots and not len(events):
                routed.receipts.append(stream.start_from(self.snapshots[name], self.settings.max_nodes))
                self.started_from = True
        self.roster.wake(number)
        return [said for added in stream.add(events, NO_LIMIT) for _, said in added.said]

    def _restart(self, number: int) -> list[Said]:
        """It has been silent for longer than the span."""
        stream, earlier = (
            self.awake.pop(self.roster.names[number], None),
            slice(-int(self.roster.streams[number]["ahead"])),
        )
        said = (stream or small.as_stream(self.roster, number, self.settings, earlier)).farewell()
        self.roster.restart(number)
        return said

    def _forget_idle(self, clock: Clock) -> list[Said | Line]:
        heard = self.roster.rows["heard"]
        heard[heard == NO_TIME] = clock.time
        idle = np.flatnonzero((heard < clock.time - clock.span) & ~self.roster.names.gone)
        said = list(self._last_words(idle, forgotten=True))
        for name in small.names_of(self.roster, idle):
            self.awake.pop(name, None)
        self.roster.forget(idle)
        self.roster = self.roster.tidied()
        return said

    def _last_words(self, streams: Ints, forgotten: bool) -> Iterator[Said | Line]:
        rows = self.roster.streams[streams]
        plain = ~rows["awake"] & (rows["ahead"] == 0)
        for is_plain, group in groupby(zip(streams.tolist(), plain.tolist(), strict=True), key=lambda pair: pair[1]):
            own = [number for number, _ in group]
            if is_plain:
                yield from small.closing(self.roster, np.array(own), self.settings)
                continue
            for number in own:
                yield from self._last_of(number, forgotten)

    def _last_of(self, number: int, forgotten: bool) -> list[Said]:
        """Events that are ahead have not been shown to be strays, so they are of a stream that began again."""
        roster, ahead = self.roster, int(self.roster.streams[number]["ahead"])
        stream = self.awake.get(roster.names[number]) or small.as_stream(roster, number, self.settings, slice(-ahead))
        if ahead:
            return stream.farewell() + small.as_stream(roster, number, self.settings, slice(-ahead, None)).closing()
        return stream.farewell() if forgotten else stream.closing()

    def _last_forecast(self, number: int) -> list[Forecast]:
        since = slice(-int(self.roster.streams[number]["ahead"]), None)
        return small.as_stream(self.roster, number, self.settings, since).latest_forecasts(1)
