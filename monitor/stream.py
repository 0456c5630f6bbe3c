"""One stream's state: its names, its detector, and what has been said about it."""

import logging
import threading
import time
from collections import deque
from functools import cache
from typing import cast

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.batch import Batch, numbers
from shiftwatch.connectors.records import Record, Segment
from shiftwatch.connectors.times import NO_TIME
from shiftwatch.core.arrays import Flags, Ints
from shiftwatch.core.attachment import detector as edges
from shiftwatch.core.attachment.filters import BroadcastFilter
from shiftwatch.core.comparison import detector as league
from shiftwatch.core.methods import DEFAULT_METHOD, METHODS, Method
from shiftwatch.core.results import ModelName
from shiftwatch.core.search.tracker import Alert, Tracker
from shiftwatch.monitor.intake import Intake, only
from shiftwatch.monitor.publisher import Publisher
from shiftwatch.monitor.settings import MonitorSettings

log = logging.getLogger(__name__)

_RATE_SECONDS = 10
_FRESH_SECONDS = 1.0


class Stream:
    STORED = ("intake", "broadcasts", "tracker", "publisher", "latest_time")

    def __init__(self, name: str, model: ModelName, settings: MonitorSettings) -> None:
        self.name, self.model = name, model
        self.detector: edges.EdgeDetector | league.MatchDetector
        budget = settings.false_alarm_every
        if model == "bradley-terry":
            self.detector = league.MatchDetector(budget or league.DEFAULT_BUDGET, settings.min_effect)
        else:
            self.detector = edges.EdgeDetector(model == "directed", budget or edges.DEFAULT_BUDGET, settings.min_effect)
        self.tracker = Tracker(self.detector, _reviewer(settings.method or DEFAULT_METHOD, model).search)
        self.intake = Intake(model)
        self.broadcasts = BroadcastFilter(settings.max_burst) if settings.max_burst else None
        self.publisher = Publisher(name, model, self.intake.names, self.detector, settings.incident_gap)
        self.latest_time = NO_TIME
        self._lock = threading.Lock()
        self._arrivals: deque[list[int]] = deque(maxlen=_RATE_SECONDS + 1)
        self._shown: tuple[float, Segment | None] = (-np.inf, None)

    def start_from(self, events: pa.RecordBatch, limit: int, notes: Batch) -> None:
        """The degrees count these edges; the detector never sees them."""
        admitted = self.intake.admit(events, limit, notes)
        if isinstance(self.detector, edges.EdgeDetector):
            self.detector.network.add(admitted.first[admitted.kept], admitted.second[admitted.kept])

    def add(self, events: pa.RecordBatch, limit: int, notes: Batch) -> tuple[list[tuple[int, Record]], Flags]:
        """Returns each record with the row that prompted it, and which rows were not refused."""
        with self._lock:
            admitted, before = self.intake.admit(events, limit, notes), self.detector.now
            rows, times = np.flatnonzero(admitted.kept), numbers(events, "time")
            if isinstance(self.detector, league.MatchDetector):
                self.detector.add(admitted.matches(events), times[rows])
            else:
                if self.broadcasts:
                    rows = only(rows, self.broadcasts.keep(admitted.first[rows]), "broadcast", notes)
                accepted = self.detector.add(admitted.first[rows], admitted.second[rows], times[rows])
                rows = only(rows, accepted, "repeat_source", notes)
            records = []
            for said in self.tracker.advance():
                now = said.now.index if isinstance(said, Alert) else said.now
                records.append((int(rows[now - before - 1]), self.publisher.record(said)))
            if records:
                self._shown = (-np.inf, self._shown[1])
            self._count_arrivals(len(rows))
            notes.accepted, notes.late = notes.accepted + len(rows), notes.late + self._count_late(times[rows])
            return records, admitted.valid

    def closing_record(self) -> Record | None:
        """The open segment, unless the last periodic record already says it."""
        with self._lock:
            new = self.detector.now > self.tracker.reported
            return self.publisher.segment(self.tracker.open_segment()) if new else None

    def current(self) -> Segment | None:
        """The open segment, for any thread. It never waits for detection, so it may be a little old."""
        made, shown = self._shown
        stale = self.detector.now > (shown["end"] if shown else 0) and time.monotonic() - made > _FRESH_SECONDS
        if stale and self._lock.acquire(timeout=0.05):
            try:
                shown = cast(Segment, self.publisher.segment(self.tracker.open_segment()))
                self._shown = (time.monotonic(), shown)
            finally:
                self._lock.release()
        return shown

    @property
    def rate(self) -> float:
        """Events a second, lately."""
        now, arrivals = time.monotonic(), list(self._arrivals)
        recent = sum(count for second, count in arrivals if second > now - _RATE_SECONDS)
        return recent / min(max(now - arrivals[0][0], 1), _RATE_SECONDS) if arrivals else 0.0

    def _count_arrivals(self, count: int) -> None:
        second = int(time.monotonic())
        if not self._arrivals or self._arrivals[-1][0] != second:
            self._arrivals.append([second, 0])
        self._arrivals[-1][1] += count

    def _count_late(self, times: Ints) -> int:
        latest = np.maximum.accumulate(np.append(self.latest_time, times))
        self.latest_time = int(latest[-1])
        return int(np.count_nonzero((times < latest[1:]) & (times != NO_TIME)))


@cache
def _reviewer(name: str, model: ModelName) -> Method:
    """One process may watch edges and matches, and a method may suit only one of them."""
    if model in METHODS[name].models:
        return METHODS[name]
    log.warning(f"--method {name} does not suit the {model} model, so {DEFAULT_METHOD} reviews those streams.")
    return METHODS[DEFAULT_METHOD]
