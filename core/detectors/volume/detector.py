"""The volume detector: raises and ends alerts about surges and collapses in a stream's rate.

`minutes` counts the edges, and `rate_monitor` finds when an episode starts, grows or ends. This module builds the
alerts.
"""

from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from math import log

import numpy as np

from shiftwatch.core.detectors import rarity
from shiftwatch.core.detectors.edge_buffer import DEFAULT_BUDGET, EdgeBuffer
from shiftwatch.core.detectors.interface import Detector, FeedStatus
from shiftwatch.core.detectors.outputs import Alert, EpisodeFacts, Evidence, Rarity, Segment, Verdict
from shiftwatch.core.detectors.signal import StreamContext
from shiftwatch.core.detectors.volume import minutes, rate_monitor
from shiftwatch.core.detectors.volume.clock import (
    BIN,
    CLOCK,
    ENDED,
    GREW,
    GROWTH,
    NEW_NORMAL,
    ONSET,
    OPEN_MINUTES,
    QUIET,
    SURGE,
    restart,
)
from shiftwatch.core.detectors.volume.evidence import volume_evidence
from shiftwatch.core.detectors.volume.seasonal_baseline import HOUR_ROW, HOURS, SPANS
from shiftwatch.core.native.arrays import Row, State, Table, columns_of, count_distinct, table_of
from shiftwatch.core.results import Finding, Position
from shiftwatch.core.units import MINUTE, NO_TIME

_MAX_EPISODE_MINUTES = 4 * 1440
"""A longer episode closes as the new normal: the baseline, a median of days, has caught up with the rate."""
_MULTIPLE_TESTS = 2
"""Divides a return period, since a surge or a collapse, at any scale, could have given a peak as rare."""
_TABLES = {
    "clock": (CLOCK, 1),
    "hours": (HOUR_ROW, HOURS),
    "onsets": (ONSET, 3),
    "peaks": (rarity.PEAKS, (2, len(SPANS))),
    "bins": (BIN, OPEN_MINUTES),
}
"""The row type and the shape of each of `minutes.Tables`."""


@dataclass
class Stage:
    """One alert of the open episode. A surge gets another each time it triples. The field names are stored keys.

    `raised` is the event count at the alert. `index` and `minute` are its onset, and `expected` and `counted` are the
    clock's there. `period` is the largest return period that it has reported, in seconds.
    """

    raised: int
    index: int
    minute: int
    expected: float
    counted: float
    period: float = 0.0

    @property
    def key(self) -> str:
        return f"volume {self.raised}"


class VolumeDetector(Detector):
    """Compares a stream's rate with its seasonal baseline. It ignores edges that have no timestamp.

    `state` has the tables of the kernels. `preview` is the same with a spare clock and spare CUSUMs.
    """

    def __init__(self, stream: StreamContext) -> None:
        self.buffer: EdgeBuffer = stream.buffer
        self.budget, self.zone = stream.budget, stream.options.zone
        self.state = minutes.Tables(**{name: np.zeros(shape, row) for name, (row, shape) in _TABLES.items()})
        self.preview = np.zeros(1, CLOCK), np.zeros(3, ONSET)
        self.clock["born"], self.clock["way"] = NO_TIME, -1
        self.stages: list[Stage] = []

    @property
    def clock(self) -> Row:
        return self.state.clock[0]

    @property
    def due_time(self) -> int:
        return (int(self.clock["minute"]) + 1) * MINUTE if self.stages else int(self.clock["overdue"])

    def watch(self, start: int, end: int) -> Iterator[Alert | Segment]:
        while start < end:
            edges = minutes.Edges(*(self.buffer.get(name, start, end) for name in minutes.Edges._fields))
            start, has_news = minutes.count(edges, start, self.state, *self.preview, self.zone, self._min_llr)
            if has_news:
                yield from self._handle_news(start)

    def on_tick(self, now: int, feed: FeedStatus) -> Iterator[Alert]:
        watermark, clock = self.buffer.watermark, self.clock
        if clock["born"] == NO_TIME:
            return
        if feed.silent:
            clock["excused"] = feed.time // MINUTE + 2
        times = watermark.mark, watermark.newest
        while minutes.tick(*times, now, self.state, *self.preview, self.zone, self._min_llr):
            yield from self._handle_news(now)

    def evidence(self, alert: Alert) -> Evidence | None:
        onset = alert.time // MINUTE, alert.finding.position.index
        clock = self._latest()[0] if alert.verdict == "new" else self.clock
        return volume_evidence(self.buffer, clock, self.state.hours, *onset, alert.now.index)

    def close_open_alerts(self, now: int) -> Iterable[Alert]:
        verdict: Verdict = "ended" if self.clock["way"] == SURGE else "settled"
        return [self._alert(verdict, stage, now) for stage in reversed(self.stages)]

    def open_keys(self) -> Iterable[str]:
        return [stage.key for stage in self.stages]

    def save(self) -> State:
        tables = {name: columns_of(table) for name, table in self.state._asdict().items()}
        return tables | {"stages": list(map(asdict, self.stages))}

    def load(self, state: State) -> None:
        self.state = minutes.Tables(**{name: table_of(row, state[name]) for name, (row, _) in _TABLES.items()})
        self.stages = [Stage(**stage) for stage in state["stages"]]

    @property
    def _min_llr(self) -> float:
        return log(self.budget.events_per_alarm(DEFAULT_BUDGET))

    def _latest(self) -> tuple[Row, Table]:
        """The clock and the CUSUMs in which the latest news was found: the preview's, or the real ones."""
        previewed = self.clock["hold"] > self.clock["minute"]
        return (self.preview[0][0], self.preview[1]) if previewed else (self.clock, self.state.onsets)

    def _handle_news(self, now: int) -> Iterator[Alert]:
        clock = self.clock
        news, clock["news"] = clock["news"], QUIET
        if news not in (ENDED, NEW_NORMAL):
            yield from self._raise(news == GREW, now)
            return
        for stage in reversed(self.stages):
            lasting = clock["minute"] - stage.minute > _MAX_EPISODE_MINUTES and clock["outage"] <= stage.minute
            yield self._alert("settled" if news == NEW_NORMAL or lasting else "ended", stage, now)
        self._clear_episode(now)

    def _raise(self, grew: bool, now: int) -> Iterator[Alert]:
        """Yields the alert for an episode that has just started or grown, unless one sender accounts for it."""
        onset = self._latest()[1][GROWTH if grew else self.clock["way"]]
        minute = int(onset["minute"])
        index = self._first_index(minute, int(onset["index"]), now)
        stage = Stage(now, index, minute, float(onset["expected"]), float(onset["counted"]))
        restart(self.state.onsets[GROWTH], self.clock, now)
        lead = (finding := self._finding(stage, now)).lead
        # If one source sends most of the edges, this is a flood or a mass mail, and not a change in volume.
        if not (lead and lead.role == "source" and lead.after > 1 / 2) and stage.key not in self.open_keys():
            self.stages.append(stage)
            yield self._alert("new", stage, now, finding)
        elif not self.stages:
            self._clear_episode(now)

    def _first_index(self, minute: int, closed_at: int, now: int) -> int:
        """The index of the first edge dated from this minute on. `closed_at` serves if that has left the buffer."""
        oldest = self.buffer.oldest_index(now)
        since = self.buffer.get("times", oldest, now) > (minute - self.clock["step"] + 1) * MINUTE - 1
        return min(closed_at, now - 1) if since[0] or not since.any() else oldest + int(since.argmax())

    def _clear_episode(self, now: int) -> None:
        """Clears the open episode, and restarts the CUSUMs."""
        for onset in self.state.onsets:
            restart(onset, self.clock, now)
        self.stages, self.clock["way"] = [], -1

    def _finding(self, stage: Stage, now: int) -> Finding:
        return Finding(Position(*[stage.index] * 3), 0.0, ("volume",), *self.buffer.drivers(stage.index, now))

    def _alert(self, verdict: Verdict, stage: Stage, now: int, finding: Finding | None = None) -> Alert:
        buffer, clock = self.buffer, self._latest()[0] if verdict == "new" else self.clock
        start, minute, surge = stage.index, stage.minute, clock["way"] == SURGE
        events, seconds = round(float(clock["counted"]) - stage.counted), 60.0 * max(int(clock["minute"]) - minute, 1)
        parties = None
        if start >= buffer.oldest_index(now):
            times = buffer.get("times", start, now)
            during = (times > (minute - clock["step"]) * MINUTE) & (times < clock["minute"] * MINUTE)
            parties = min(count_distinct(buffer.get("first", start, now)[during]), events)
        usual, peak = float(clock["expected"]) - stage.expected, 60 * float(clock["peak"]) if surge else None
        facts = EpisodeFacts("surge" if surge else "collapse", events, events, seconds, usual, parties, peak)
        finding = finding or self._finding(stage, now)
        history = min(max(int(clock["minute"] - clock["born"]), 1), rate_monitor.peak_memory(clock))
        peaks = self.state.peaks[clock["way"]]
        periods = (rarity.return_period(row, 0, minute, history, rate_monitor.MIN_SIZE) for row in peaks)
        stage.period = period = max(60 * max(periods) / _MULTIPLE_TESTS, stage.period)
        how_rare = Rarity(period / self.budget.pace if self.budget.pace else now, period)
        interval = (minute - 1) * MINUTE, (minute + max(int(clock["step"]), 1)) * MINUTE
        moment, key = buffer.moment(now), stage.key
        fits = buffer.fits_around(start, now)
        return Alert(verdict, key, finding, minute * MINUTE, interval, moment, *fits, how_rare, facts)
