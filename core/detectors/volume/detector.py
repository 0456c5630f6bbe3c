"""The watcher of volume: a rush or a collapse, against the stream's own rhythm. It needs times."""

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
from shiftwatch.core.detectors.volume.rate_monitor import ENDED, GREW, GROWTH, QUIET, RUSH, SETTLED
from shiftwatch.core.detectors.volume.seasonal_baseline import HOUR_ROW, HOURS, SPANS
from shiftwatch.core.native.arrays import State, columns_of, count_distinct, table_of
from shiftwatch.core.results import Finding, Position
from shiftwatch.core.units import MINUTE, NO_TIME

# What is usual is a median of days. An episode that lasted this many minutes did not end: the median caught up.
_SETTLED = 4 * 1440
# A rush or a collapse, at one scale or another, could each have given something as rare.
_CHANCES = 2


@dataclass
class Stage:
    """One alert of the open episode: where it was raised, and the onset that it tells of."""

    raised: int
    index: int
    minute: int
    expected: float
    period: float = 0.0

    @property
    def key(self) -> str:
        return f"volume {self.raised}"


class VolumeDetector(Detector):
    def __init__(self, stream: StreamContext) -> None:
        self.buffer: EdgeBuffer = stream.buffer
        self.budget = stream.budget
        self.clock, self.hours = np.zeros(1, rate_monitor.CLOCK), np.zeros(HOURS, HOUR_ROW)
        self.onsets, self.peaks = np.zeros(3, rate_monitor.ONSET), np.zeros((2, len(SPANS)), rarity.PEAKS)
        self.clock["born"] = self.clock["stamps"] = NO_TIME
        self.clock["way"] = -1
        self.stages: list[Stage] = []

    def watch(self, start: int, end: int) -> Iterator[Alert | Segment]:
        clock, significant = self.clock[0], log(self.budget.events_per_alarm(DEFAULT_BUDGET))
        while start < end:
            sources, times = self.buffer.get("first", start, end), self.buffer.get("times", start, end)
            start = rate_monitor.count(
                sources, times, start, self.clock, self.hours, self.onsets, self.peaks, significant
            )
            if clock["news"] in (ENDED, SETTLED):
                for stage in reversed(self.stages):
                    settled = clock["news"] == SETTLED or clock["minute"] - stage.minute > _SETTLED
                    yield self._alert("settled" if settled else "ended", stage, start)
                self._forget_episode(start)
            elif clock["news"] != QUIET:
                yield from self._raise(start)
            clock["news"] = QUIET

    def evidence(self, alert: Alert) -> Evidence | None:
        onset = alert.time // MINUTE, alert.finding.position.index
        return volume_evidence(self.buffer, self.clock[0], self.hours, *onset, alert.now.index)

    def close_open_alerts(self, now: int) -> Iterable[Alert]:
        verdict: Verdict = "ended" if self.clock[0]["way"] == RUSH else "settled"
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
        clock = self.clock[0]
        onset = self.onsets[GROWTH if clock["news"] == GREW else clock["way"]]
        stage = Stage(now, min(int(onset["index"]), now - 1), int(onset["minute"]), float(onset["expected"]))
        rate_monitor.restart(self.onsets[GROWTH], clock, now)
        lead = (finding := self._finding(stage, now)).lead
        # What one sender makes alone is a flood, or a mass mail that holds up the rest. It is no matter of volume.
        if not (lead and lead.role == "source" and lead.after > 1 / 2):
            self.stages.append(stage)
            yield self._alert("new", stage, now, finding)
        elif not self.stages:
            self._forget_episode(now)

    def _forget_episode(self, now: int) -> None:
        for onset in self.onsets:
            rate_monitor.restart(onset, self.clock[0], now)
        self.stages, self.clock["way"] = [], -1

    def _finding(self, stage: Stage, now: int) -> Finding:
        return Finding(Position(*[stage.index] * 3), 0.0, ("volume",), *self.buffer.drivers(stage.index, now))

    def _alert(self, verdict: Verdict, stage: Stage, now: int, finding: Finding | None = None) -> Alert:
        buffer, clock = self.buffer, self.clock[0]
        start, minute, rush = stage.index, stage.minute, clock["way"] == RUSH
        events, seconds = now - 1 - start, 60.0 * max(int(clock["minute"]) - minute, 1)
        parties = count_distinct(buffer.get("first", start, now - 1)) if start >= buffer.oldest_index(now) else None
        usual, peak = float(clock["expected"]) - stage.expected, 60 * float(clock["peak"]) if rush else None
        facts = EpisodeFacts("rush" if rush else "collapse", events, events, seconds, usual, parties, peak)
        finding = finding or self._finding(stage, now)
        history = min(max(int(clock["minute"] - clock["born"]), 1), rate_monitor.memory(clock))
        period = (
            60
            * max(rarity.period(row, 0, minute, history, rate_monitor.SMALLEST) for row in self.peaks[clock["way"]])
            / _CHANCES
        )
        stage.period = period = max(period, stage.period)
        how_rare = Rarity(period / self.budget.pace if self.budget.pace else now, period)
        times = (minute - 1) * MINUTE, (minute + 1) * MINUTE
        moment, key = buffer.moment(now), stage.key
        fits = buffer.fits_around(start, now)
        return Alert(verdict, key, finding, minute * MINUTE, times, moment, *fits, how_rare, facts)
