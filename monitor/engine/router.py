"""Routes a shard's events and ticks to its streams."""

from collections import Counter
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.wire.batch import IngestResult, by_stream, is_bare_deletion, numbers, text_buffers
from shiftwatch.connectors.wire.records import Line
from shiftwatch.core.event_kind import EDGES, KINDS, kind_of
from shiftwatch.core.eviction import Eviction
from shiftwatch.core.native.arrays import Flags, Ids, Ints
from shiftwatch.core.native.name_table import UNKNOWN
from shiftwatch.core.signals.detector_set import MODEL_SPECS
from shiftwatch.core.stream.event_buffer import NEVER
from shiftwatch.core.stream.moment import Moment
from shiftwatch.core.stream.stream_table import DONE, MATCH_HELD, RESTARTS, HoldingRules
from shiftwatch.core.tick import Tick
from shiftwatch.core.units import NO_TIME
from shiftwatch.monitor.desk.forecaster import Forecast, RaceForecast
from shiftwatch.monitor.engine import room, small_streams
from shiftwatch.monitor.engine.active_streams import PackedStream
from shiftwatch.monitor.engine.intake import too_many_streams
from shiftwatch.monitor.engine.options import expiry_span
from shiftwatch.monitor.engine.stream import NO_LIMIT
from shiftwatch.monitor.engine.stream_expiry import MIN_STREAMS, StreamExpiry, idlest_streams, rows_with_room
from shiftwatch.monitor.engine.stream_set import Forecasts, StreamSet
from shiftwatch.monitor.records.record_builder import DetectorOutput
from shiftwatch.monitor.records.warning_quota import MAX_FEW_STREAMS, ManyStreams, WarningQuota
from shiftwatch.monitor.settings.options import MonitorSettings


@dataclass
class Routed:
    """The result of routing a batch. Each output and each forecast is paired with the row that prompted it."""

    forecasts: list[tuple[int, Forecast | RaceForecast]] | None
    output: list[tuple[int, DetectorOutput | Line | ManyStreams]] = field(default_factory=list)
    receipts: list[IngestResult] = field(default_factory=list)
    arrivals: Counter[str] = field(default_factory=Counter)
    """The number of accepted events, by stream."""
    new_streams: list[str] = field(default_factory=list)
    forgotten: Counter[str] = field(default_factory=Counter)
    """The numbers of "streams" and of "names" that were forgotten to stay within a limit."""


class Router(StreamSet):
    """Gives each event to its stream, and keeps the streams within their limits."""

    quota: WarningQuota
    has_events: bool
    """Whether any event was ever accepted, even if its stream has since been forgotten."""
    events: int
    """The number of events that have been routed."""

    def __init__(self, settings: MonitorSettings, start_from: Mapping[str, pa.RecordBatch]) -> None:
        super().__init__(settings, start_from)
        span = expiry_span(settings)
        self.expiry = StreamExpiry(span) if span else None
        self.quota = WarningQuota()
        self.events = 0
        self.has_events = False

    def add(self, events: pa.RecordBatch, forecasts: bool = False) -> Routed:
        """Routes a batch. The output is in the order of the events that prompted it, across all streams."""
        routed = Routed([] if forecasts else None)
        rules, before, start = self._holding_rules(routed), self.watermark.front, 0
        fronts = self.watermark.read(numbers(events, "time")).fronts
        expiry = self.expiry if self.expiry and self._most_streams(events) >= MIN_STREAMS else None
        checks = expiry.checks(before, fronts) if expiry else fronts[:0]
        limit = self.settings.max_streams
        times = self.believed_times(events, fronts)
        while start < len(events):
            while not (count := rows_with_room(self.table, events[start:], times[start:], self.events, limit)):
                idle = idlest_streams(self.table, self.events, times[start], room.min_forgotten(limit))
                routed.forgotten["streams"] += len(idle)
                routed.output += ((start, output) for output in self._forget(idle))
            check = expiry.next_check(self.table, checks, fronts, start) if expiry else None
            stop = start + count if check is None else min(check + 1, start + count)
            self._route(events[start:stop], np.arange(start, stop), fronts[start:stop], rules, routed)
            self.events += stop - start
            if expiry and check == stop - 1:
                idle = expiry.idle(self.table, expiry.agreed_time(self.table, int(fronts[check])))
                routed.output += ((check, output) for output in self._forget(idle))
            start = stop
        routed.output.sort(key=lambda entry: entry[0])
        self.has_events |= any(receipt.accepted for receipt in routed.receipts)
        return routed

    def believed_times(self, events: pa.RecordBatch, fronts: Ints | int) -> Ints:
        """The time by which to judge idleness at each event. On a live source, a timestamp cannot outrun the clock."""
        clock = NEVER if self.source.ticked == NO_TIME else self.source.ticked
        return np.maximum(fronts, np.minimum(numbers(events, "time"), clock))

    def tick(self, tick: Tick, forecasts: Forecasts) -> list[DetectorOutput | Line] | None:
        """Applies a tick to the streams, and returns their output. Returns None if the tick changed nothing.

        The forecasts of the races that it closes are added to `forecasts`.
        """
        before = self.watermark.front
        if not (taken := self.source.tick(tick, self.watermark, self.active, self._promote_largest)):
            return None
        output, streams = taken
        self.stream_visits += len(streams)
        for stream in streams:
            if stream.races and stream.races.is_open and stream.races.is_over(tick):
                found, made = stream.close_race()
                output += found
                forecasts += made
        if not (self.expiry and len(self.expiry.checks(before, np.array([self.watermark.front])))):
            return list(output)
        idle = self.expiry.idle(self.table, self.watermark.mark)
        # The stream that reports the source's silence stays, or its alert would end.
        kept = self.numbers_of([self.source.reporter] if self.source.reporter else [])
        return [*output, *self._forget(np.setdiff1d(idle, kept))]

    def evict(self, eviction: Eviction) -> Routed:
        """Forgets the streams and the names that have been idle longest."""
        idle = idlest_streams(self.table, self.events, NO_TIME, eviction.streams)
        routed = Routed(None, [(0, output) for output in self._forget(idle)], forgotten=Counter(streams=len(idle)))
        for name, count in eviction.names.items():
            if name in self.active:
                routed.forgotten["names"] += self.active.use(name).forget_idlest(count)
        return routed

    def next_due(self, name: str) -> Moment:
        """No record comes before this stream has had `index` more events, or one with a timestamp from `time` on."""
        number = self.table.number_of(name)
        due = Moment(1, NEVER)
        if number == UNKNOWN:
            return due if self.expiry else Moment(min(self._max_held) + 1, NEVER)
        if (row := self.table.streams[number])["ahead"]:
            return due
        if name in self.active:
            stream = self.active.use(name)
            due = stream.detectors.next_due()
            due = Moment(due.index - stream.events, due.time)
        else:
            due = Moment(max(self._max_held[row["kind"]] - int(row["held"]), 0) + 1, NEVER)
        if not self.expiry:
            return due
        restart = NEVER if row["latest"] == NO_TIME else int(row["latest"]) + self.expiry.span
        return Moment(due.index, min(due.time, restart, self.expiry.due_time(self.table, self.watermark.front)))

    def with_settings(self, settings: MonitorSettings) -> "Router":
        """Returns a router with the same streams and other settings. Events that were accepted stay accepted."""
        router, rows = Router(settings, self.start_from), self.table.rows
        may_hold_burst = (rows["kind"] == EDGES.code) & (rows["held"] >= (settings.max_burst or NO_LIMIT))
        for number in np.flatnonzero(may_hold_burst).tolist():
            self._promote(number)
        router.load(self.save())
        for stream in list(router.active.all.values()):
            if isinstance(stream, PackedStream):
                # Its detectors may change. One with an open alert stays unpacked, since that alert may have to end.
                unpacked = stream.unpacked(settings)
                router.active.put(unpacked if stream.outline.open_incidents else PackedStream.of(unpacked))
        return router

    def take(self, other: "Router", names: list[str]) -> list[DetectorOutput | Line]:
        """Takes these streams from another router, which must not be used again for them.

        If both routers have a stream, the part that had an event last goes on. Returns the other part's last output.
        """
        ours, theirs = self.numbers_of(names).astype(np.int64), other.numbers_of(names).astype(np.int64)
        shared = np.flatnonzero(ours != UNKNOWN)
        is_older = self.table.streams["heard"][ours[shared]] < other.table.streams["heard"][theirs[shared]]
        output = [*other._close_streams(theirs[shared[~is_older]], None), *self._forget(ours[shared[is_older]])]
        taken = np.delete(theirs, shared[~is_older])
        self.table.extend(other.table.only(taken))
        active = small_streams.names_of(other.table, taken[other.table.streams["active"][taken]])
        self.table.rows["used"][self.table.names.count - len(taken) :] += self.events - other.events
        for name in active:
            self.active.put(other.active.all[name])
        if other.watermark.front > self.watermark.front:
            self.watermark.load(deepcopy(other.watermark.save()))
        if not self.source.reporter and (other.source.reporter or other.source.ticked >= self.source.ticked):
            self.source = replace(
                other.source, reporter=other.source.reporter if other.source.reporter in active else None
            )
        self.quota.take(other.quota)
        self.has_events |= other.has_events
        return output

    @property
    def _max_held(self) -> tuple[int, ...]:
        """The most events that a small stream may hold, by the code of its kind."""
        settings = self.settings
        max_held = [min(MODEL_SPECS[kind.models[0]].silent, settings.name_limit(kind) // 2) for kind in KINDS]
        # A stream that starts from a snapshot is not small.
        max_held[EDGES.code] = min(0 if self.start_from else max_held[EDGES.code], (settings.max_burst or NO_LIMIT) - 1)
        return tuple(max_held)

    def _most_streams(self, events: pa.RecordBatch) -> int:
        """An upper bound on the number of streams while this batch is routed."""
        known = self.table.numbers(text_buffers(events["stream"].dictionary), 0)
        return self.table.names.remembered + int((known == UNKNOWN).sum())

    def _route(self, events: pa.RecordBatch, rows: Ints, fronts: Ints, rules: HoldingRules, routed: Routed) -> None:
        """Stores small streams' events in the stream table, and feeds the other events to their active streams.

        The table's `sort` stops wherever a stream must be promoted or restarted, or a match needs its forecast.
        """
        one_stream = len(events["stream"].dictionary) == 1
        if not self.expiry and one_stream and self._route_single_stream(events, rows, fronts, routed):
            return
        table, streams = self.table, self._stream_numbers(events, routed)
        if not self.quota.applies and (beyond_few := streams >= MAX_FEW_STREAMS).any():
            routed.output.append((rows[beyond_few.argmax()], ManyStreams()))
        known = np.flatnonzero(streams != UNKNOWN)
        np.maximum.at(table.rows["used"], streams[known], self.events + known)
        arrivals = small_streams.arrivals(events, streams, fronts)
        held, fed, at, stop_reason = np.zeros(len(events), np.bool_), 0, 0, MATCH_HELD

        def feed(until: int) -> int:
            wanted = fed + np.flatnonzero(~held[fed:until] & (streams[fed:until] != UNKNOWN))
            for name, own_rows, own in by_stream(events if len(wanted) == len(events) else events.take(wanted)):
                self._feed(name, own, rows[wanted[own_rows]], routed)
            return until

        while stop_reason != DONE:
            at, stop_reason, late = table.sort(arrivals, at, rules, held)
            routed.receipts += [IngestResult(late=late)] * bool(late)
            if stop_reason == MATCH_HELD and routed.forecasts is not None:
                routed.forecasts += ((rows[at - 1], made) for made in self._last_forecast(int(streams[at - 1])))
            elif stop_reason != DONE:
                number = int(streams[at])
                fed = feed(at) if table.streams[number]["active"] else fed
                output = self._restart(number) if stop_reason == RESTARTS else self._promote(number, routed.receipts)
                routed.output += ((rows[at], item) for item in output)
        feed(len(events))
        routed.receipts.append(IngestResult(int(held.sum())))
        holders, counts = np.unique(streams[held].astype(np.int64), return_counts=True)
        routed.arrivals.update(dict(zip(small_streams.names_of(self.table, holders), counts.tolist(), strict=True)))

    def _route_single_stream(self, events: pa.RecordBatch, rows: Ints, fronts: Ints, routed: Routed) -> bool:
        """The fast path for a batch that belongs to one active stream. Returns whether it applied."""
        name = events["stream"].dictionary[0].as_py()
        if name not in self.active or (row := self.table.streams[self.table.number_of(name)])["held"]:
            return False
        self._feed(name, events, rows, routed)
        times = events["time"].to_numpy()
        row["latest"] = max(row["latest"], times.max())
        row["heard"] = max(fronts[-1], times[-1])
        row["used"] = self.events + len(events) - 1
        return True

    def _stream_numbers(self, events: pa.RecordBatch, routed: Routed) -> Ids:
        """Returns each event's stream number. New streams are numbered as they appear, up to --max-streams."""
        known, limit = self.table.names.count, self.settings.max_streams
        names = events["stream"].dictionary_decode()
        is_idle = self._is_before_stream(events)
        streams = np.full(len(events), UNKNOWN, np.int32)
        names = names.filter(~is_idle) if is_idle.any() else names
        streams[~is_idle] = self.table.numbers(text_buffers(names), min(limit, NO_LIMIT))
        routed.receipts.append(IngestResult(skipped=+Counter(unplayed=int(is_idle.sum()))))
        if (refused := (streams == UNKNOWN) & ~is_idle).any():
            routed.receipts.append(IngestResult(rejects=too_many_streams(events.filter(refused), limit)))
        routed.new_streams += small_streams.names_of(self.table, np.arange(known, self.table.names.count))
        return streams

    def _is_before_stream(self, events: pa.RecordBatch) -> Flags:
        """Marks the bare deletions that come before their streams' first events. They must not set a stream's kind."""
        is_early = is_bare_deletion(events)
        for name, rows, _ in by_stream(events) if is_early.any() else ():
            is_early[rows] = np.logical_and.accumulate(is_early[rows]) & (self.table.number_of(name) == UNKNOWN)
        return is_early

    def _holding_rules(self, routed: Routed) -> HoldingRules:
        """Returns the rules for which events the stream table may hold for a small stream."""
        model, span = self.settings.model, self.expiry.span if self.expiry else 0
        kind = kind_of(model).code if model else -1
        return HoldingRules(self._max_held, kind, model == "tree", span, routed.forecasts is not None)

    def _feed(self, name: str, events: pa.RecordBatch, rows: Ints, routed: Routed) -> None:
        stream, output = self._use(name)
        self.active.note_events(name)
        routed.output += ((rows[0], item) for item in output)
        for added in stream.add(events, self.settings.name_limit(stream.kind)):
            own = rows[added.part]
            routed.receipts.append(added.receipt)
            routed.arrivals[stream.name] += added.receipt.accepted
            routed.forgotten["names"] += added.forgotten
            routed.output += ((own[row], output) for row, output in added.output)
            if routed.forecasts is not None:
                forecasts = stream.latest_forecasts(len(added.rows), added.races)
                routed.forecasts += zip(own[added.rows].tolist(), forecasts, strict=False)

    def _last_forecast(self, number: int) -> list[Forecast | RaceForecast]:
        """Returns the forecast for the last match that the table holds for this stream."""
        since = slice(-int(self.table.streams[number]["ahead"]), None)
        return small_streams.as_stream(self.table, number, self.settings, since).latest_forecasts(1)
