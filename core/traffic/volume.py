"""The watcher of volume: a rush or a collapse, against the stream's own rhythm. It needs times."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from math import log

import numpy as np

from shiftwatch.core.arrays import State, columns_of, table_of
from shiftwatch.core.attachment.drivers import movers
from shiftwatch.core.attachment.history import fits_around
from shiftwatch.core.attachment.ledger import DEFAULT_BUDGET, EdgeLedger
from shiftwatch.core.live import peaks
from shiftwatch.core.live.allowance import Allowance
from shiftwatch.core.live.findings import Alert, Finding, Happening, Rarity, Segment, Verdict
from shiftwatch.core.live.watcher import Watcher
from shiftwatch.core.results import NO_TIME, Position
from shiftwatch.core.tallies import distinct
from shiftwatch.core.traffic import rhythm
from shiftwatch.core.traffic.exhibits import volume_exhibit
from shiftwatch.core.traffic.habits import HOUR, HOURS, SPANS
from shiftwatch.core.traffic.rhythm import ENDED, GREW, GROWTH, MINUTE, QUIET, RUSH, SETTLED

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


class Volume(Watcher):
    def __init__(self, ledger: EdgeLedger, allowance: Allowance) -> None:
        self.ledger, self.allowance = ledger, allowance
        self.clock, self.hours = np.zeros(1, rhythm.CLOCK), np.zeros(HOURS, HOUR)
        self.onsets, self.peaks = np.zeros(3, rhythm.ONSET), np.zeros((2, len(SPANS)), peaks.PEAKS)
        self.clock["born"] = self.clock["stamps"] = NO_TIME
        self.clock["way"] = -1
        self.stages: list[Stage] = []

    def watch(self, start: int, end: int) -> Iterator[Alert | Segment]:
        clock, significant = self.clock[0], log(self.allowance.budget(DEFAULT_BUDGET))
        while start < end:
            sources, times = self.ledger.get("first", start, end), self.ledger.get("times", start, end)
            start = rhythm.count(sources, times, start, self.clock, self.hours, self.onsets, self.peaks, significant)
            if clock["news"] in (ENDED, SETTLED):
                for stage in reversed(self.stages):
                    settled = clock["news"] == SETTLED or clock["minute"] - stage.minute > _SETTLED
                    yield self._alert("settled" if settled else "ended", stage, start)
                self._forget_episode(start)
            elif clock["news"] != QUIET:
                yield from self._raise(start)
            clock["news"] = QUIET

    def conclude(self, now: int) -> Iterable[Alert]:
        verdict: Verdict = "ended" if self.clock[0]["way"] == RUSH else "settled"
        return [self._alert(verdict, stage, now) for stage in reversed(self.stages)]

    def open_keys(self) -> Iterable[str]:
        return [stage.key for stage in self.stages]

    def save(self) -> State:
        tables = {name: columns_of(getattr(self, name)) for name in ("clock", "hours", "onsets", "peaks")}
        return tables | {"stages": list(map(asdict, self.stages))}

    def load(self, state: State) -> None:
        self.clock, self.hours = table_of(rhythm.CLOCK, state["clock"]), table_of(HOUR, state["hours"])
        self.onsets, self.peaks = table_of(rhythm.ONSET, state["onsets"]), table_of(peaks.PEAKS, state["peaks"])
        self.stages = [Stage(**stage) for stage in state["stages"]]

    def _raise(self, now: int) -> Iterator[Alert]:
        clock = self.clock[0]
        onset = self.onsets[GROWTH if clock["news"] == GREW else clock["way"]]
        stage = Stage(now, min(int(onset["index"]), now - 1), int(onset["minute"]), float(onset["expected"]))
        rhythm.restart(self.onsets[GROWTH], clock, now)
        lead = (finding := self._finding(stage, now)).lead
        # What one sender makes alone is a flood, or a mass mail that holds up the rest. It is no matter of volume.
        if not (lead and lead.role == "source" and lead.after > 1 / 2):
            self.stages.append(stage)
            yield self._alert("new", stage, now, finding)
        elif not self.stages:
            self._forget_episode(now)

    def _forget_episode(self, now: int) -> None:
        for onset in self.onsets:
            rhythm.restart(onset, self.clock[0], now)
        self.stages, self.clock["way"] = [], -1

    def _finding(self, stage: Stage, now: int) -> Finding:
        return Finding(Position(*[stage.index] * 3), 0.0, ("volume",), *movers(self.ledger, stage.index, now))

    def _alert(self, verdict: Verdict, stage: Stage, now: int, finding: Finding | None = None) -> Alert:
        ledger, clock = self.ledger, self.clock[0]
        start, minute, rush = stage.index, stage.minute, clock["way"] == RUSH
        events, seconds = now - 1 - start, 60.0 * max(int(clock["minute"]) - minute, 1)
        parties = distinct(ledger.get("first", start, now - 1)) if start >= ledger.floor(now) else None
        usual, peak = float(clock["expected"]) - stage.expected, 60 * float(clock["peak"]) if rush else None
        happening = Happening("rush" if rush else "collapse", events, events, seconds, usual, parties, peak)
        finding = finding or self._finding(stage, now)
        history = min(max(int(clock["minute"] - clock["born"]), 1), rhythm.memory(clock))
        period = (
            60
            * max(peaks.period(row, 0, minute, history, rhythm.SMALLEST) for row in self.peaks[clock["way"]])
            / _CHANCES
        )
        stage.period = period = max(period, stage.period)
        rarity = Rarity(period / self.allowance.pace if self.allowance.pace else now, period)
        times = (minute - 1) * MINUTE, (minute + 1) * MINUTE
        moment, key = ledger.moment(now), stage.key
        fits, exhibit = fits_around(ledger, start, now), volume_exhibit(ledger, clock, self.hours, minute, start, now)
        return Alert(verdict, key, finding, minute * MINUTE, times, moment, *fits, rarity, happening, exhibit)
