"""One stream's state: its names, its watchers, and what has been said about it."""

import json
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple, cast

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.wire import records
from shiftwatch.connectors.wire.batch import Receipt, numbers
from shiftwatch.core.arrays import Ints, State
from shiftwatch.core.live.allowance import Span
from shiftwatch.core.live.findings import Alert, Segment
from shiftwatch.core.live.forgetting import Forgetting
from shiftwatch.core.methods import DEFAULT_METHOD, METHODS, Method
from shiftwatch.core.results import NO_TIME, YEAR, ModelName
from shiftwatch.core.watchers import Tuning, Watchers
from shiftwatch.monitor.settings import spans
from shiftwatch.monitor.settings.options import MonitorSettings
from shiftwatch.monitor.streams.corrections import Correction, corrections
from shiftwatch.monitor.streams.forecaster import Forecaster
from shiftwatch.monitor.streams.intake import Admitted, Intake
from shiftwatch.monitor.streams.kinds import kind_of
from shiftwatch.monitor.streams.publisher import Abandoned, Publisher, Said

log = logging.getLogger(__name__)

NO_LIMIT = 2**31 - 1
# A stream takes its events this many at a time, which bounds its buffer.
_SLICE = 2**16
# Forecasts are taken from that buffer afterwards, so a slice of matches must be less than it keeps.
_MATCH_SLICE = 2**15


class Forecast(NamedTuple):
    """The chances are the first team's."""

    stream: str
    place: int
    time: int
    first: str
    second: str
    win: float
    loss: float


@dataclass(frozen=True)
class Added:
    part: slice
    """Of the events given. Rows count from its start."""
    said: Sequence[tuple[int, Said]]
    """Each with the row that prompted it."""
    receipt: Receipt
    rows: Ints
    """Those that were accepted."""


class Stream:
    def __init__(self, name: str, model: ModelName, settings: MonitorSettings) -> None:
        self.name, self.model, self.kind = name, model, kind_of(model)
        self.intake, self.watchers = (
            Intake(model),
            Watchers(model, tuning(model, settings), partial(_log_failure, name)),
        )
        self.publisher = Publisher(name, model, self.intake.names, settings.incident_gap, self.watchers.fail)
        self.forgetting = Forgetting(span) if (span := forgetting_span(settings)) else None
        self.latest_time, self._gap, self._signals = NO_TIME, settings.incident_gap, settings.signals

    @property
    def events(self) -> int:
        return self.watchers.now

    def start_from(self, events: pa.RecordBatch, limit: int) -> Receipt:
        """The degrees count these edges; the watchers never see them."""
        admitted = self.intake.admit(events, limit)
        self.watchers.ledger.start_from(admitted.columns)
        return Receipt(rejects=admitted.rejects, skipped=admitted.skipped)

    def add(self, events: pa.RecordBatch, limit: int) -> Iterator[Added]:
        """Part by part. While one is being looked at, its forecasts are the latest."""
        size, forgetting = _MATCH_SLICE if self.watchers.ratings else _SLICE, self.forgetting
        whole = [(slice(0, len(events)), False)]
        for stretch, moved in forgetting.clock.stretches(numbers(events, "time")) if forgetting else whole:
            for start in range(stretch.start, stretch.stop, size):
                yield self._add(events, slice(start, min(start + size, stretch.stop)), limit)
            if forgetting and moved:
                self._forget(forgetting)

    def _add(self, events: pa.RecordBatch, part: slice, limit: int) -> Added:
        admitted, before = self.intake.admit(events[part], limit), self.events
        if self.forgetting:
            self.forgetting.note(admitted.columns, self.intake.names.count)
        found: list[Alert | Segment] = []
        mends, columns, done = self._corrections(admitted), admitted.columns, 0
        for mend in mends:
            self.watchers.ledger.add({name: column[done : mend.after] for name, column in columns.items()})
            found += self.watchers.advance()
            self.watchers.correct(mend.place, mend.outcome, mend.margin)
            done = mend.after
        for reason, kept in self.watchers.ledger.add({name: column[done:] for name, column in columns.items()}).items():
            admitted = admitted.only(kept, reason)
        found += self.watchers.advance()
        said = [(int(admitted.rows[item.now.index - before - 1]), (self.publisher, item)) for item in found]
        admitted = admitted.corrected(len(mends)) if mends else admitted
        late = self._count_late(admitted.columns["times"])
        return Added(
            part,
            said,
            Receipt(len(admitted.rows), late, 0, admitted.rejects, admitted.skipped),
            admitted.rows,
        )

    def open_segment(self) -> records.Segment:
        """Asking changes nothing."""
        return cast(records.Segment, json.loads(self.publisher.segment(self.watchers.open_segment()).text))

    def latest_forecasts(self, count: int) -> list[Forecast]:
        """Those made before each of its last matches, from no further back than one part."""
        if not (ratings := self.watchers.ratings) or not count:
            return []
        start, names, ledger = self.events - count, self.intake.names, self.watchers.ledger
        trace = ratings.traced(start, self.events)
        columns = (ledger.get(name, start, self.events).tolist() for name in ("times", "first", "second"))
        rows = zip(range(start, self.events), *columns, trace["win"].tolist(), trace["loss"].tolist(), strict=True)
        return [Forecast(self.name, k, time, names[a], names[b], win, loss) for k, time, a, b, win, loss in rows]

    def forecaster(self) -> Forecaster | None:
        return Forecaster.of(ratings, self.intake.names) if (ratings := self.watchers.ratings) else None

    def closing(self) -> list[Said]:
        """The open segment, unless the last periodic record already says it."""
        unreported = self.events > self.watchers.tracker.reported
        return [(self.publisher, self.watchers.open_segment())] if unreported else []

    def farewell(self) -> list[Said]:
        """It is being forgotten."""
        endings = [(self.publisher, alert) for alert in self.watchers.conclude()]
        return [*endings, self.abandoned(), *self.closing()]

    def abandoned(self) -> Said:
        """The end of each open alert whose watcher was turned off, has failed, or knows nothing of it."""
        now = self.watchers.ledger.moment(self.events)
        return self.publisher, Abandoned(now, self.watchers.open_keys(), self._signals)

    def save(self) -> State:
        head: State = {"name": self.name, "model": self.model, "latest_time": self.latest_time}
        head["forgetting"] = self.forgetting and self.forgetting.save()
        return head | self.intake.save() | self.watchers.save() | {"told": self.publisher.told.save()}

    @staticmethod
    def load(state: State, settings: MonitorSettings) -> "Stream":
        stream = Stream(state["name"], state["model"], settings)
        stream.latest_time = state["latest_time"]
        stream.intake.load(state)
        stream.watchers.load(state)
        stream.publisher.told.load(state["told"])
        if stream.forgetting and state["forgetting"]:
            stream.forgetting.load(state["forgetting"])
        stream.watchers.forget(
            stream.intake.names.gone, steady=not (stream.forgetting and stream.forgetting.relearning)
        )
        return stream

    def _forget(self, forgetting: Forgetting) -> None:
        forgetting.sweep(self.intake.names)
        self.watchers.forget(self.intake.names.gone, steady=not forgetting.relearning)
        if not (self.events and forgetting.wasteful(self.intake.names)):
            return
        keys = self.intake.renumber(kept := self.watchers.needed())
        self.watchers.renumber(kept)
        forgetting.renumber(kept, self.intake.names)
        self.publisher = Publisher(
            self.name, self.model, self.intake.names, self._gap, self.watchers.fail, self.publisher.told
        )
        if keys:
            known = self.watchers.ledger.buffer.columns["keys"]
            known[:] = [keys.get(key, 0) for key in known.tolist()]

    def _corrections(self, admitted: Admitted) -> list[Correction]:
        if not admitted.repeats:
            return []
        ledger, start = self.watchers.ledger, self.watchers.ledger.floor(self.events)
        known = {name: ledger.get(name, start, self.events) for name in ledger.buffer.columns}
        return list(corrections(known, start, admitted.columns, admitted.repeats, ledger.reach))

    def _count_late(self, times: Ints) -> int:
        latest = np.maximum.accumulate(np.append(self.latest_time, times))
        self.latest_time = int(latest[-1])
        return int(np.count_nonzero((times < latest[1:]) & (times != NO_TIME)))


def _log_failure(stream: str, detector: str, error: Exception) -> None:
    log.error(
        f"The detector {detector} of the stream {stream} has failed, and stays off there until the next start. "
        "Everything else goes on. This is a bug in Shiftwatch; please report it with the lines below.",
        exc_info=error,
    )


def tuning(model: ModelName, settings: MonitorSettings) -> Tuning:
    search = _reviewer(settings.method or DEFAULT_METHOD, model).search
    budget = Span(spans.events(settings.false_alarm_every), spans.seconds(settings.false_alarm_every))
    return Tuning(budget, settings.min_effect, search, settings.max_burst, settings.signals)


def forgetting_span(settings: MonitorSettings) -> float | None:
    """In seconds. No time is further from another than the most that it gives."""
    return min(span, 10_000 * YEAR) if (span := spans.seconds(settings.forget_after)) else None


@cache
def _reviewer(name: str, model: ModelName) -> Method:
    """One process may watch edges and matches, and a method may suit only one of them."""
    if model in METHODS[name].models:
        return METHODS[name]
    log.warning(f"--method {name} does not suit the {model} model, so {DEFAULT_METHOD} reviews those streams.")
    return METHODS[DEFAULT_METHOD]
