"""An active stream: its names, its detectors and its published alerts."""

import json
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from typing import Any, cast

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.wire import records
from shiftwatch.connectors.wire.batch import IngestResult, count_names, numbers, text_buffers
from shiftwatch.connectors.wire.kept import kept_texts
from shiftwatch.connectors.wire.zones import zone_table
from shiftwatch.core.episodes.interface import FeedStatus
from shiftwatch.core.episodes.outputs import Alert, Segment
from shiftwatch.core.event_kind import EDGES, ModelName, kind_of
from shiftwatch.core.native.arrays import Ints, State
from shiftwatch.core.native.name_table import UNKNOWN, Activity
from shiftwatch.core.native.state import Renumbering, Stateful, copied
from shiftwatch.core.signals.correctable_set import CorrectableSet
from shiftwatch.core.signals.detector_set import DetectorSet
from shiftwatch.core.signals.league.match_league import MatchLeague
from shiftwatch.core.stream.edge_buffer import EdgeBuffer
from shiftwatch.core.stream.event_buffer import NEVER
from shiftwatch.core.stream.expiry import Expiry
from shiftwatch.core.stream.timing.watermark import Watermark
from shiftwatch.core.units import HOUR, NO_TIME
from shiftwatch.monitor.desk.forecaster import (
    Forecast,
    RaceForecast,
    match_forecasts,
    race_forecasts,
    rater_of,
)
from shiftwatch.monitor.desk.league_copy import LeagueCopy, copy_of
from shiftwatch.monitor.desk.standings import outlook_words
from shiftwatch.monitor.engine.intake import Intake
from shiftwatch.monitor.engine.lookout import Lookout
from shiftwatch.monitor.engine.options import detector_options, expiry_span
from shiftwatch.monitor.engine.outline import LastChange, Outline, TickSchedule
from shiftwatch.monitor.engine.race_assembler import RaceAssembler
from shiftwatch.monitor.engine.versions import Addition, Step, Versions
from shiftwatch.monitor.engine.watchlist import Watchlist
from shiftwatch.monitor.records.alert_log import AlertLog
from shiftwatch.monitor.records.record_builder import Abandoned, DetectorOutput, RecordBuilder
from shiftwatch.monitor.settings.options import MonitorSettings

log = logging.getLogger(__name__)

NO_LIMIT = 2**31 - 1
"""A limit on names, streams or events that is never reached: the largest int32."""
MIN_SILENT_STREAM_AGE = HOUR
"""A stream that stops sooner than this, while others go on, has simply ended. Most hashtags do."""
_BYTES_PER_STREAM = 60_000
_BYTES_PER_EVENT = 100
_EVENTS_PER_FIXTURE = 6
"""A fixture takes as much memory as this number of buffered events."""
_BYTES_PER_NAME = (40, 1000, 600)
"""By the code of the kind of event. A competitor has a rating in each of many filters."""
_MAX_SLICE_EDGES = 2**16
"""Edges that a stream takes in one step, which bounds the size of its event buffer."""
_MAX_SLICE_MATCHES = 2**15
"""Matches or starters taken in one step.

Forecasts are read from the event buffer afterwards, so a step must fit in the buffer.
"""


@dataclass(frozen=True)
class Added:
    """The result of adding one slice of a batch to a stream."""

    part: slice
    """The slice of the batch. The rows below count from its start."""
    output: Sequence[tuple[int, DetectorOutput]]
    """The detectors' output, each item with the row that prompted it."""
    receipt: IngestResult
    rows: Ints
    """For each new event, the row that completed it."""
    races: Sequence[str | None] = ()
    """The names of the new races."""
    forgotten: int = 0
    """The number of idle names that were forgotten to make room for these events."""


class Stream(Stateful):
    """Passes one stream's events through intake to its detectors, and pairs their output with a record builder."""

    name: str
    model: ModelName
    latest_time: int
    intake: Intake
    detectors: DetectorSet
    alert_log: AlertLog
    expiry: Expiry | None
    versions: Versions | None
    """None for edges."""
    ticked: int
    """The time of the shard's last tick, as of this stream's last event or tick. It has skipped any later ones."""
    has_reported_silence: bool
    """Whether the detectors have been told of its own silence since the last event."""

    def __init__(self, name: str, model: ModelName, settings: MonitorSettings) -> None:
        self.name, self.model, self.kind = name, model, kind_of(model)
        self.intake = Intake(model)
        kind_of_set = DetectorSet if self.kind is EDGES else CorrectableSet
        self.detectors = kind_of_set(model, detector_options(model, settings), partial(_log_failure, name))
        self.alert_log = AlertLog()
        self.record_builder = RecordBuilder(
            name, model, self.intake.names, settings, self.detectors.fail, self.alert_log
        )
        self.expiry = (
            Expiry(span, self.kind, zone_table(settings.timezone)) if (span := expiry_span(settings)) else None
        )
        self.versions = None if self.kind is EDGES else Versions(self.kind)
        self.ticked = NO_TIME
        self.has_reported_silence = False
        self.may_have_abandoned = False
        """Whether an open alert may have no detector to end it, as after an upgrade. The next event then ends it."""
        self._settled: Stream | None = None
        self._watchlist = Watchlist(settings.watchlist) if settings.watchlist else None
        self._lookout: Lookout | None = None
        self.latest_time, self._settings = NO_TIME, settings
        self._name_limit = settings.name_limit(self.kind)

    @property
    def events(self) -> int:
        return self.detectors.now

    @property
    def races(self) -> RaceAssembler | None:
        return self.versions.races if self.versions else None

    @property
    def begun(self) -> int:
        """The number of events, with any race that is still open."""
        return self.events + bool(self.races and self.races.is_open)

    @property
    def watermark(self) -> Watermark:
        return self.detectors.buffer.watermark

    @property
    def outline(self) -> Outline:
        log = self.alert_log
        change = None
        if moment := log.last_change:
            change = LastChange(log.alerts[-1].id, moment.index, moment.time, log.last_summary)
        return Outline(
            model=self.model,
            events=self.begun,
            arrivals=self.intake.arrivals,
            names=self.intake.names.remembered,
            changepoints=log.changepoints,
            last_change=change,
            open_incidents=[alert.incident for alert in list(log.alerts) if alert.awaits_end],
        )

    @property
    def tick_schedule(self) -> TickSchedule:
        watermark = self.watermark
        clock = watermark.liveness
        if self.begun > self.events or self.detectors.failures:
            return TickSchedule(-inf, inf, clock.heard, inf)
        if watermark.has_unticked_events:
            return TickSchedule(-inf, watermark.last_live_tick, clock.heard, inf)
        if not clock.live:
            return TickSchedule(inf, inf, clock.heard, inf)
        due = self.detectors.tick_due
        may_report = watermark.age >= MIN_SILENT_STREAM_AGE and not self.has_reported_silence
        return TickSchedule(
            due=inf if due == NEVER else due + clock.offset + watermark.lateness,
            last_live_tick=inf,
            heard=clock.heard,
            silence=watermark.shortest_silence(max(clock.heard, clock.watched_from)) if may_report else inf,
        )

    @property
    def size(self) -> int:
        """A rough count of the bytes that it takes."""
        fixtures = self.versions.fixtures.count if self.versions else 0
        buffered = _EVENTS_PER_FIXTURE * fixtures + self.events - self.detectors.buffer.oldest_index(self.events)
        kept = buffer.kept.size if isinstance(buffer := self.detectors.buffer, EdgeBuffer) else 0
        return _BYTES_PER_STREAM + _BYTES_PER_EVENT * buffered + kept + self.names_size

    @property
    def names_size(self) -> int:
        """The part of `size` that forgetting names would free."""
        names = self.intake.names
        return int(names.bounds[names.count]) + _BYTES_PER_NAME[self.kind.code] * names.count

    def start_from(self, events: pa.RecordBatch, limit: int) -> IngestResult:
        """Loads the edges of --start-from. They count towards the degrees, but the detectors never see them."""
        admitted = self.intake.admit(events, limit)
        self.detectors.buffer.start_from(admitted.columns)
        return IngestResult(rejects=admitted.rejects, skipped=admitted.skipped)

    def add(self, events: pa.RecordBatch, limit: int) -> Iterator[Added]:
        """Adds events one slice at a time. After each yield, `latest_forecasts` covers that slice."""
        size, expiry = _MAX_SLICE_EDGES if self.kind is EDGES else _MAX_SLICE_MATCHES, self.expiry
        periods, start = expiry and expiry.periods(numbers(events, "time")), 0
        while start < len(events):
            stop, sweeps = expiry.next_sweep(periods, start) if expiry and periods else (len(events), False)
            while start < stop:
                forgotten = 0
                while not (count := self.intake.rows_with_room(events[start : min(start + size, stop)], limit)):
                    forgotten += self.forget_idlest(limit // 10 + 1)
                part = slice(start, start + count)
                start += count
                activity = None
                if expiry and periods:
                    activity = expiry.activity(periods, part, self.intake.names.count + count_names(events[part]))
                endings = [(0, self.abandoned())] if self.may_have_abandoned else []
                self.may_have_abandoned = self.has_reported_silence = False
                for added in self._add(events, part, limit, activity):
                    yield replace(added, output=[*endings, *added.output], forgotten=forgotten)
                    endings = []
                    forgotten = 0
            if expiry and sweeps:
                self._forget(expiry)

    def forget_idlest(self, most: int) -> int:
        """Forgets up to this number of the accounts or teams that have been idle longest. Returns how many."""
        idle = self.intake.idlest(most)
        if len(idle):
            self.intake.names.forget(idle)
            self.detectors.forget(self.intake.names.gone.copy(), steady=not (self.expiry and self.expiry.relearning))
            self._renumber()
        return len(idle)

    def tick(self, feed: FeedStatus) -> list[DetectorOutput]:
        """Runs the detectors on a tick that the watermark has already taken."""
        output: list[DetectorOutput] = [(self.record_builder, alert) for alert in self.detectors.tick(feed)]
        self.has_reported_silence |= feed.silence is not None and not feed.whole_source
        return [*output, self.abandoned()] if self.detectors.failures else output

    def erase(self, accounts: list[str]) -> bool:
        """Puts placeholders in place of these names. Returns whether the stream had any of them."""
        ids = self.intake.names.ids(text_buffers(pa.array(accounts, pa.string())), 0)
        if (ids == UNKNOWN).all():
            return False
        self.intake.names = self.intake.names.erased(ids[ids != UNKNOWN])
        self._renew_record_builder()
        return True

    def _renew_record_builder(self) -> None:
        """Makes a builder for a new name table. Earlier output keeps the builder that has its own names."""
        self.record_builder = RecordBuilder(
            self.name, self.model, self.intake.names, self._settings, self.detectors.fail, self.alert_log
        )

    def _add(self, events: pa.RecordBatch, part: slice, limit: int, activity: Activity | None) -> Iterator[Added]:
        """Yields the result of each step. The last has the receipt."""
        self._settled = None
        if self.versions and isinstance(detectors := self.detectors, CorrectableSet):
            earliest = detectors.checkpoints.earliest
            admitted, steps = self.versions.sort(
                events[part], self.intake, detectors.contests, earliest, limit, activity
            )
            yield from (self._take(step, part) for step in steps)
            admitted = self.versions.settled(admitted, len(events))
            last = Added(part, [], IngestResult(), admitted.rows[:0])
        else:
            admitted = self.intake.admit(events[part], limit, activity)
            for reason, kept in self.detectors.buffer.add(admitted.columns).items():
                admitted = admitted.only(kept, reason)
            buffer = cast(EdgeBuffer, self.detectors.buffer)
            buffer.kept.append(self.events, len(admitted.rows), kept_texts(events[part], admitted.rows))
            if self._watchlist:
                buffer.watched = self._watchlist.ids_in(self.intake.names)
            last = self._advance(admitted.rows, part)
        late = self._count_late(admitted.columns["times"])
        yield replace(last, receipt=admitted.receipt(events[part], late))

    def _take(self, step: Step, part: slice) -> Added:
        if isinstance(step, Addition):
            self.detectors.buffer.add(step.columns)
            return replace(self._advance(step.rows, part), races=step.races)
        rerun = cast(CorrectableSet, self.detectors).correct(step.index, step.columns)
        return Added(part, [(step.row, (self.record_builder, rerun))], IngestResult(), np.zeros(0, np.int64))

    def _advance(self, rows: Ints, part: slice) -> Added:
        """Runs the detectors over the buffer's new events, which these rows have completed."""
        before = self.events
        found = self.detectors.advance()
        output = []
        for item in found:
            row = int(rows[item.now.index - before - 1])
            output.append((row, (self.record_builder, self._with_outlook(item, row))))
        return Added(part, output, IngestResult(), rows)

    def _with_outlook(self, item: Alert | Segment, row: int) -> Alert | Segment:
        """Adds to a new alert about a team what its turn has done to its outlook, if it has fixtures."""
        if not (self.versions and isinstance(item, Alert) and item.verdict == "new" and item.subject):
            return item
        self.versions.note_fixtures(row + 1)
        league = self.league() if self.versions.fixtures.count else None
        return replace(item, consequence=outlook_words(league, item, self._settings.points)) if league else item

    def close_race(self) -> tuple[list[DetectorOutput], list[Forecast | RaceForecast]]:
        """Rates the open race, if there is one. Returns its output and its forecast."""
        self._settled = None
        if self.versions and isinstance(detectors := self.detectors, CorrectableSet):
            for step in self.versions.close_race(detectors.contests, detectors.checkpoints.earliest):
                added = self._take(step, slice(0))
                return [item for _, item in added.output], self.latest_forecasts(len(added.rows), added.races)
        return [], []

    def copy_if_open(self) -> "Stream":
        """Returns the stream itself, or a copy if it has an open race. More rows of that race may still come."""
        return Stream.loaded(copied(self.save()), self._settings) if self.begun > self.events else self

    def settled(self) -> "Stream":
        """Returns the stream as it would be if any open race had no more rows. The result is only for reading."""
        if self.begun > self.events and not self._settled:
            (settled := self.copy_if_open()).close_race()
            self._settled = settled
        return self._settled or self

    def open_segment(self) -> records.Segment:
        """Returns the record of the open segment, without changing the stream."""
        stream = self.settled()
        return cast(records.Segment, json.loads(stream.record_builder.segment(stream.detectors.open_segment()).text))

    def latest_forecasts(self, count: int, races: Sequence[str | None] = ()) -> list[Forecast | RaceForecast]:
        """Returns the forecasts made before the last `count` events, which must lie within one slice."""
        rater = rater_of(self.detectors)
        if not (rater and count):
            return []
        if isinstance(rater, MatchLeague):
            return list(match_forecasts(self.name, rater, self.intake.names, self.events - count))
        return list(race_forecasts(self.name, rater, self.intake.names, races))

    def lookout(self) -> Lookout | None:
        """A lookout for the next matches, if the stream is of matches and forgets no names."""
        league = self.detectors.find(MatchLeague)
        if not (league and league.now and self.versions) or self.expiry or self.intake.names.forgotten:
            return None
        if self._lookout and self._lookout.names is self.intake.names:
            self._lookout.restart()
        else:
            self._lookout = Lookout(self.intake, self.versions.fixtures, league)
        return self._lookout

    def league(self) -> LeagueCopy | None:
        """A copy of the league as it stands, unless it has nothing to show or its ratings have failed."""
        stream = self.settled()
        rater = rater_of(stream.detectors)
        if not (rater and stream.versions and (rater.now or stream.versions.fixtures.count)):
            return None
        return copy_of(rater, stream.intake.names, stream.intake.labels, stream.versions.fixtures)

    def open_alerts(self) -> dict[str, dict[str, Any]]:
        """By id, each open alert's summary, size and evidence as they stand, without changing the stream."""
        return dict(filter(None, map(self.record_builder.current, self.detectors.open_alerts())))

    def open_events(self, alert_id: str) -> list[str]:
        """The parts that hold the events behind an open alert, with those since its last record."""
        keys = [published.key for published in self.alert_log.alerts if published.id == alert_id]
        alerts = (alert for alert in self.detectors.open_alerts() if alert.key in keys)
        return [part for alert in alerts for part in self.record_builder.events(alert_id, alert).values()]

    def closing(self) -> list[DetectorOutput]:
        """Returns the open segment, unless the last periodic record already covers every event."""
        unreported = self.events > self.detectors.model_detector.reported
        return [(self.record_builder, self.detectors.open_segment())] if unreported else []

    def final_output(self) -> list[DetectorOutput]:
        """Returns the output of a stream that is being forgotten: the ends of its open alerts, and its open segment."""
        last_race = self.close_race()[0]
        endings = [(self.record_builder, alert) for alert in self.detectors.close_open_alerts()]
        return [*last_race, *endings, self.abandoned(), *self.closing()]

    def abandoned(self, only_turned_off: bool = False) -> DetectorOutput:
        """Returns a request to end each open alert whose detector is off, has failed, or does not know the alert."""
        now = self.detectors.buffer.moment(self.events)
        return self.record_builder, Abandoned(now, self.detectors.open_keys(), self._settings.signals, only_turned_off)

    @staticmethod
    def loaded(state: State, settings: MonitorSettings) -> "Stream":
        """Returns the stream that `save` gave this state for."""
        stream = Stream(state["name"], state["model"], settings)
        stream.load(state)
        return stream

    def after_load(self) -> None:
        self.may_have_abandoned = True
        # The detectors learn of expired names only at a sweep. Without expiry there will be none.
        if not self.expiry:
            self.detectors.forget(self.intake.names.gone.copy(), steady=True)

    def _forget(self, expiry: Expiry) -> None:
        """Expires idle accounts or teams. Once many ids are unused, renumbers the rest to free memory."""
        expiry.sweep(self.intake.names, self._name_limit)
        self.detectors.forget(self.intake.names.gone.copy(), steady=not expiry.relearning)
        if expiry.should_renumber(self.intake.names):
            self._renumber()

    def _renumber(self) -> None:
        """Drops the forgotten names that nothing refers to any more."""
        if not self.events:
            return
        renumbering = Renumbering.keeping(~self.intake.names.gone, self.referenced_ids())
        self.renumber(renumbering)
        self.intake.keep_names(renumbering)
        if self.expiry:
            self.expiry.note_renumbered(self.intake.names)
        self._renew_record_builder()

    def _count_late(self, times: Ints) -> int:
        """Counts the events that are older than an earlier event, and advances `latest_time`."""
        latest = np.maximum.accumulate(np.append(self.latest_time, times))
        self.latest_time = int(latest[-1])
        return int(np.count_nonzero((times < latest[1:]) & (times != NO_TIME)))


def _log_failure(stream: str, detector: str, error: Exception) -> None:
    log.error(
        f"The detector {detector} of the stream {stream} has failed, and stays off there until the next start. "
        "This is a bug in Shiftwatch; please report it with the lines below.",
        exc_info=error,
    )
