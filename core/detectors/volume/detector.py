"""The volume detector: raises and ends alerts about surges and collapses in a stream's rate.

`rate_monitor` counts the edges and signals when an episode starts, grows or ends. This module builds the alerts.
"""

from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from math import log

import numpy as np

from shiftwatch.core.detectors import rarity
from shiftwatch.core.detectors.edge_buffer import DEFAULT_BUDGET, EdgeBuffer
from shiftwatch.core.detectors.interface import Detector
from shiftwatch.core.detectors.outputs import Alert, EpisodeFacts, Evidence, Rarity, Segment, Verdict
from shiftwatch.core.detectors.signal import StreamContext
from shiftwatch.core.detectors.volume import rate_monitor
from shiftwatch.core.detectors.volume.evidence import volume_evidence
from shiftwatch.core.detectors.volume.rate_monitor import ENDED, GREW, GROWTH, NEW_NORMAL, QUIET, SURGE
from shiftwatch.core.detectors.volume.seasonal_baseline import HOUR_ROW, HOURS, SPANS
from shiftwatch.core.native.arrays import State, columns_of, count_distinct, table_of
from shiftwatch.core.results import Finding, Position
from shiftwatch.core.units import MINUTE, NO_TIME

_MAX_EPISODE_MINUTES = 4 * 1440
"""A longer episode closes as the new normal: the baseline, a median of days, has caught up with the rate."""
_MULTIPLE_TESTS = 2
"""Divides a return period, since a surge or a collapse, at any scale, could have given a peak as rare."""


@dataclass
class Stage:
    """One alert of the open episode. A surge gets another each time it triples. The field names are stored keys.

    `raised` is the event count at the alert. `index` and `minute` are its onset, and `expected` is the clock's
    `expected` there. `period` is the largest return period that it has reported, in seconds.
    """

    raised: int
    index: int
    minute: int
    expected: float
    period: float = 0.0

    @property
    def key(self) -> str:
        return f"volume {self.raised}"


class VolumeDetector(Detector):
    """Compares a stream's rate with its seasonal baseline. It ignores edges that have no timestamp.

    `clock`, `hours` and `onsets` are the tables of `rate_monitor`, and `peaks` has a row for each direction and scale.
    Those four names are stored keys.
    """

    def __init__(self, stream: StreamContext) -> None:
        self.buffer: EdgeBuffer = stream.buffer
        self.budget = stream.budget
        self.clock, self.hours = np.zeros(1, rate_monitor.CLOCK), np.zeros(HOURS, HOUR_ROW)
        self.onsets, self.peaks = np.zeros(3, rate_monitor.ONSET), np.zeros((2, len(SPANS)), rarity.PEAKS)
        self.clock["born"] = self.clock["stamps"] = NO_TIME
        self.clock["way"] = -1
        self.stages: list[Stage] = []

    def watch(self, start: int, end: int) -> Iterator[Alert | Segment]:
        clock, min_llr = self.clock[0], log(self.budget.events_per_alarm(DEFAULT_BUDGET))
        while start < end:
            sources, times = self.buffer.get("first", start, end), self.buffer.get("times", start, end)
            tables = self.clock, self.hours, self.onsets, self.peaks
            start = rate_monitor.count(sources, times, start, *tables, min_llr)
            if clock["news"] in (ENDED, NEW_NORMAL):
                for stage in reversed(self.stages):
                    new_normal = clock["news"] == NEW_NORMAL or clock["minute"] - stage.minute > _MAX_EPISODE_MINUTES
                    yield self._alert("settled" if new_normal else "ended", stage, start)
                self._clear_episode(start)
            elif clock["news"] != QUIET:
                yield from self._raise(start)
            clock["news"] = QUIET

    def evidence(self, alert: Alert) -> Evidence | None:
        onset = alert.time // MINUTE, alert.finding.position.index
        return volume_evidence(self.buffer, self.clock[0], self.hours, *onset, alert.now.index)

    def close_open_alerts(self, now: int) -> Iterable[Alert]:
        verdict: Verdict = "ended" if self.clock[0]["way"] == SURGE else "settled"
        return [self._alert(verdict, stage, now) for stage in reversed(self.stages)]

    def open_keys(self) -> Iterable[str]:
        return [stage.key for stage in self.stages]

    def save(self) -> State:
        tables = {name: columns_of(getattr(self, name)) for name in ("clock", "hours", "onsets", "peaks")}
        return tables | {"stages": list(map(asdict, self.stages))}

    def load(self, state: State) -> None:
        self.clock, self.hours = table_of(rate_monitor.CLOCK, state["clock"]), table_of(HOUR_ROW, state["hours"])
        self.onsets, self.peaks = table_of(rate_monitor.ONSET, state["onsets"]), table_of(rarity.PEAKS, state["peaks"])
        self.stages = [Stage(**stage) for stage in state["stages"]]

    def _raise(self, now: int) -> Iterator[Alert]:
        """Yields the alert for an episode that has just started or grown, unless one sender accounts for it."""
        clock = self.clock[0]
        onset = self.onsets[GROWTH if clock["news"] == GREW else clock["way"]]
        stage = Stage(now, min(int(onset["index"]), now - 1), int(onset["minute"]), float(onset["expected"]))
        rate_monitor.restart(self.onsets[GROWTH], clock, now)
        lead = (finding := self._finding(stage, now)).lead
        # If one source sends most of the edges, this is a flood or a mass mail, and not a change in volume.
        if not (lead and lead.role == "source" and lead.after > 1 / 2):
            self.stages.append(stage)
            yield self._alert("new", stage, now, finding)
        elif not self.stages:
            self._clear_episode(now)

    def _clear_episode(self, now: int) -> None:
        """Clears the open episode, and restarts the CUSUMs."""
        for onset in self.onsets:
            rate_monitor.restart(onset, self.clock[0], now)
        self.stages, self.clock["way"] = [], -1

    def _finding(self, stage: Stage, now: int) -> Finding:
        return Finding(Position(*[stage.index] * 3), 0.0, ("volume",), *self.buffer.drivers(stage.index, now))

    def _alert(self, verdict: Verdict, stage: Stage, now: int, finding: Finding | None = None) -> Alert:
        buffer, clock = self.buffer, self.clock[0]
        start, minute, surge = stage.index, stage.minute, clock["way"] == SURGE
        events, seconds = now - 1 - start, 60.0 * max(int(clock["minute"]) - minute, 1)
        parties = count_distinct(buffer.get("first", start, now - 1)) if start >= buffer.oldest_index(now) else None
        usual, peak = float(clock["expected"]) - stage.expected, 60 * float(clock["peak"]) if surge else None
        facts = EpisodeFacts("rush" if surge else "collapse", events, events, seconds, usual, parties, peak)
        finding = finding or self._finding(stage, now)
        history = min(max(int(clock["minute"] - clock["born"]), 1), rate_monitor.peak_memory(clock))
        peaks = self.peaks[clock["way"]]
        periods = (rarity.return_period(row, 0, minute, history, rate_monitor.MIN_SIZE) for row in peaks)
        stage.period = period = max(60 * max(periods) / _MULTIPLE_TESTS, stage.period)
        how_rare = Rarity(period / self.budget.pace if self.budget.pace else now, period)
        times = (minute - 1) * MINUTE, (minute + 1) * MINUTE
        moment, key = buffer.moment(now), stage.key
        fits = buffer.fits_around(start, now)
        return Alert(verdict, key, finding, minute * MINUTE, times, moment, *fits, how_rare, facts)
