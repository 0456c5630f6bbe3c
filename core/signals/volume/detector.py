"""The volume detector: measures surges and collapses in a stream's rate.

`minutes` counts the edges, `baseline` says what is usual, and `runs` has the rule. This module turns their reports into
readings.
"""

from collections.abc import Iterable, Iterator
from math import log

import numpy as np

from shiftwatch.core.episodes import peaks
from shiftwatch.core.episodes.interface import Detector, FeedStatus
from shiftwatch.core.episodes.outputs import Alert, Evidence
from shiftwatch.core.episodes.readings import Counts, Outcome, Pause, Reading
from shiftwatch.core.native.arrays import Row
from shiftwatch.core.results import Position
from shiftwatch.core.signals.signal import StreamContext
from shiftwatch.core.signals.volume import minutes
from shiftwatch.core.signals.volume.baseline import HOUR_ROW, HOURS, MIN_MARGIN
from shiftwatch.core.signals.volume.chart import volume_chart
from shiftwatch.core.signals.volume.clock import (
    BIN,
    CLIMB,
    CLOCK,
    COLLAPSE,
    CUT_SHORT,
    GOING_ON,
    NEW_NORMAL,
    NOTHING,
    OPEN_MINUTES,
    OVER,
    OVERTAKEN,
    RUN,
    SCALES,
    SURGE,
)
from shiftwatch.core.signals.volume.runs import Rules
from shiftwatch.core.stream.edge_buffer import DEFAULT_BUDGET, EdgeBuffer
from shiftwatch.core.stream.event_buffer import NEVER
from shiftwatch.core.stream.moment import Moment
from shiftwatch.core.units import DAY, HOUR, MINUTE, NO_TIME

_SHORTEST_NIGHT = 3 * HOUR
"""A stream that is younger than this has had no night."""


class VolumeDetector(Detector):
    """Compares a stream's rate with its baseline. It ignores edges that have no timestamp."""

    state: minutes.Tables
    """The large tables stay empty until the stream's first timestamp."""
    starts: dict[int, int]
    """By direction, the index of the first edge of each run that has had a reading and goes on."""

    def __init__(self, stream: StreamContext) -> None:
        self.buffer: EdgeBuffer = stream.buffer
        self.budget = stream.budget
        self.scale = stream.rarity
        self.zone = stream.options.zone
        self.state = minutes.Tables(
            clock=np.zeros(1, CLOCK),
            hours=np.zeros(0, HOUR_ROW),
            runs=np.zeros(CLIMB + 1, RUN),
            reports=np.zeros(CLIMB, RUN),
            peaks=np.zeros(0, peaks.PEAKS),
            bins=np.zeros(0, BIN),
        )
        self.clock["first_minute"] = NO_TIME
        self.starts = {}

    @property
    def clock(self) -> Row:
        return self.state.clock[0]

    @property
    def due_time(self) -> int:
        return (int(self.clock["minute"]) + 1) * MINUTE if self.starts else int(self.clock["overdue"])

    @property
    def tick_due(self) -> int:
        minute = int(self.clock["minute"])
        last_minute = self.buffer.watermark.newest // MINUTE + self.clock["step"]
        has_open_minutes = len(self.state.hours) and minute <= last_minute
        return (minute + 1) * MINUTE if self.starts or has_open_minutes else NEVER

    def watch(self, start: int, end: int) -> Iterator[Reading]:
        buffer = self.buffer
        if not len(self.state.hours):
            if (buffer.get("stamps", start, end) == NO_TIME).all():
                return
            self.state = self.state._replace(
                hours=np.zeros(HOURS, HOUR_ROW),
                peaks=np.zeros((CLIMB, SCALES), peaks.PEAKS),
                bins=np.zeros(OPEN_MINUTES, BIN),
            )
        peaks.drop_before(self.state.peaks, self.scale.start.time // MINUTE)
        first = max(start - 1, buffer.storage.first)
        edges = minutes.Edges(*(buffer.get(name, first, end) for name in minutes.Edges._fields))
        spare = self._spare()
        min_llr, max_rank, _ = self._rules
        while start < end:
            rules = Rules(min_llr, max_rank, is_open=bool(self.starts))
            start, has_report = minutes.count(edges, first, start, self.state, spare, self.zone, rules)
            if has_report:
                mark = buffer.mark_at(start)
                yield from self._readings(start, mark, newest=max(mark, buffer.storage.item("fronts", start - 1)))

    def on_tick(self, now: int, feed: FeedStatus) -> Iterator[Reading]:
        clock = self.clock
        if clock["first_minute"] == NO_TIME:
            return
        if feed.silent or clock["excused"] > feed.time // MINUTE + 2:
            clock["excused"] = feed.time // MINUTE + 2
        watermark = self.buffer.watermark
        minutes.catch_up(watermark.mark, watermark.newest, now, self.state, self._spare(), self.zone, self._rules)
        yield from self._readings(now, watermark.mark, watermark.newest)

    def current(self, now: int) -> Iterable[Reading]:
        runs = self.state.runs
        closed = (direction for direction in self.starts if runs[direction]["end"] <= self.clock["minute"])
        return [self._reading(runs[direction], direction, self.starts[direction], now) for direction in closed]

    def chart(self, alert: Alert) -> Evidence | None:
        return volume_chart(self.buffer, self.clock, self.state.hours, alert)

    @property
    def _rules(self) -> Rules:
        min_llr = log(self.budget.events_per_alarm(DEFAULT_BUDGET))
        return Rules(min_llr, self.scale.max_rank(), is_open=bool(self.starts))

    def _spare(self) -> minutes.Tables:
        """The state, with room for a preview's own clock, runs and reports."""
        return self.state._replace(
            clock=np.zeros(1, CLOCK), runs=np.zeros(CLIMB + 1, RUN), reports=np.zeros(CLIMB, RUN)
        )

    def _readings(self, now: int, mark: int, newest: int) -> Iterator[Reading]:
        """Yields the reports. The clock stops where a run ends, so it catches up before any that goes on is read."""
        statuses = self.state.reports["status"]
        while ended := [direction for direction, status in enumerate(statuses.tolist()) if status > GOING_ON]:
            for direction in ended:
                yield self._take_report(direction, now)
            minutes.catch_up(mark, newest, now, self.state, self._spare(), self.zone, self._rules)
        for direction in statuses.nonzero()[0].tolist():
            yield self._take_report(direction, now)

    def _take_report(self, direction: int, now: int) -> Reading:
        report = self.state.reports[direction]
        first_index = self.starts.pop(direction) if direction in self.starts else self._first_index(report, now)
        if report["status"] == GOING_ON:
            self.starts[direction] = first_index
        reading = self._reading(report, direction, first_index, now)
        report["status"] = NOTHING
        return reading

    def _first_index(self, run: Row, now: int) -> int:
        """The index of a run's first edge. The count at which its first minute closed serves if that edge is gone."""
        oldest = self.buffer.oldest_index(now)
        since = self.buffer.get("times", oldest, now) >= (run["start"] - self.clock["step"] + 1) * MINUTE
        return min(int(run["index"]), now - 1) if since[0] or not since.any() else oldest + int(since.argmax())

    def _reading(self, run: Row, direction: int, first_index: int, now: int) -> Reading:
        clock = self.clock
        start = int(run["start"])
        edges = round(float(run["end_edges"]))
        level = float(clock["usual_rates"][-1])
        age = (start - clock["first_minute"]) * MINUTE
        # A first day has too few surges to rank them. Within the second day's wide margin, one may be the morning.
        may_be_morning = _SHORTEST_NIGHT <= age < DAY and edges <= MIN_MARGIN**2 * self._usual_so_far(run, now)
        return Reading(
            now=now,
            kind="surge" if direction == SURGE else "collapse",
            name=f"{direction} {start}",
            start=Position(first_index, first_index, first_index),
            time=start * MINUTE,
            time_error=int(clock["step"]) * MINUTE,
            counts=Counts(
                events=edges,
                usual=float(run["end_usual"]),
                end=Moment(min(first_index + edges, now), int(run["end"]) * MINUTE),
                peak=60 * float(run["peak"]) if direction == SURGE else None,
            ),
            pause=Pause(0, 0) if run["status"] == CUT_SHORT else Pause(NEVER, int(run["pause"]) * MINUTE),
            outcome=self._outcome(run, direction),
            period=max(peaks.return_period(row, start, 0, level) for row in self.state.peaks[direction]),
            history_from=int(clock["first_index"]),
            warns=not may_be_morning if age < DAY and direction == SURGE else None,
        )

    def _usual_so_far(self, run: Row, now: int) -> float:
        """A run's usual edges, without the part of its last minute that is still to come."""
        elapsed = self.buffer.front_at(now).time / MINUTE - run["start"]
        return float(run["end_usual"] * np.clip(elapsed / max(run["end"] - run["start"], 1), 0, 1))

    def _outcome(self, run: Row, direction: int) -> Outcome | None:
        """A long run is the new normal if it is over only because the baseline has caught up with it."""
        if run["status"] == OVERTAKEN:
            return "overtaken"
        if run["status"] != OVER or (run["end"] - run["start"]) * MINUTE < DAY // 2:
            return "settled" if run["status"] == NEW_NORMAL else None
        during = run["end_edges"] / (run["end"] - run["start"])
        since = (run["edges"] - run["end_edges"]) / max(self.clock["minute"] - run["end"], 1)
        has_stayed = since < MIN_MARGIN * during if direction == COLLAPSE else MIN_MARGIN * since > during
        return "settled" if has_stayed else None
