"""One stream's state: its names, its watchers, and what has been said about it."""

import logging
import unicodedata
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.wire import records
from shiftwatch.connectors.wire.batch import Receipt, text_buffers
from shiftwatch.core.arrays import Flags, Ints, State
from shiftwatch.core.live.allowance import Span
from shiftwatch.core.live.findings import Alert, Segment
from shiftwatch.core.methods import DEFAULT_METHOD, METHODS, Method
from shiftwatch.core.results import NO_TIME, ModelName
from shiftwatch.core.watchers import Tuning, Watchers
from shiftwatch.monitor.settings import spans
from shiftwatch.monitor.settings.options import MonitorSettings
from shiftwatch.monitor.streams.corrections import Correction, corrections
from shiftwatch.monitor.streams.intake import Admitted, Intake
from shiftwatch.monitor.streams.kinds import kind_of
from shiftwatch.monitor.streams.publisher import Publisher

log = logging.getLogger(__name__)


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
    said: list[tuple[int, Alert | Segment]]
    """Each with the row that prompted it."""
    valid: Flags
    """The rows that were not refused."""
    receipt: Receipt
    rows: Ints
    """Those that were accepted."""


class Stream:
    def __init__(self, name: str, model: ModelName, settings: MonitorSettings) -> None:
        self.name, self.model, self.kind = name, model, kind_of(model)
        search = _reviewer(settings.method or DEFAULT_METHOD, model).search
        budget = Span(spans.events(settings.false_alarm_every), spans.seconds(settings.false_alarm_every))
        tuning = Tuning(budget, settings.min_effect, search, settings.max_burst, settings.signals)
        self.intake, self.watchers = Intake(model), Watchers(model, tuning)
        self.publisher = Publisher(name, model, self.intake.names, settings.incident_gap)
        self.latest_time = NO_TIME

    @property
    def events(self) -> int:
        return self.watchers.now

    def start_from(self, events: pa.RecordBatch, limit: int) -> Receipt:
        """The degrees count these edges; the watchers never see them."""
        admitted = self.intake.admit(events, limit)
        self.watchers.ledger.start_from(admitted.columns)
        return Receipt(rejects=admitted.rejects, skipped=admitted.skipped)

    def add(self, events: pa.RecordBatch, limit: int) -> Added:
        admitted, before = self.intake.admit(events, limit), self.events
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
        said = [(int(admitted.rows[item.now.index - before - 1]), item) for item in found]
        admitted = admitted.corrected(len(mends)) if mends else admitted
        late = self._count_late(admitted.columns["times"])
        return Added(
            said,
            admitted.valid,
            Receipt(len(admitted.rows), late, 0, admitted.rejects, admitted.skipped),
            admitted.rows,
        )

    def open_segment(self) -> records.Segment:
        """Asking changes nothing."""
        return self.publisher.segment(self.watchers.open_segment())

    def latest_forecasts(self, count: int) -> list[Forecast]:
        """Those made before each of its last matches, from no further back than one call of `add`."""
        if not (ratings := self.watchers.ratings) or not count:
            return []
        start, names, ledger = self.events - count, self.intake.names, self.watchers.ledger
        trace = ratings.traced(start, self.events)
        columns = (ledger.get(name, start, self.events).tolist() for name in ("times", "first", "second"))
        rows = zip(range(start, self.events), *columns, trace["win"].tolist(), trace["loss"].tolist(), strict=True)
        return [Forecast(self.name, k, time, names[a], names[b], win, loss) for k, time, a, b, win, loss in rows]

    def forecast(self, first: str, second: str, home: bool) -> tuple[float, float, float]:
        if not (ratings := self.watchers.ratings):
            raise ValueError("This stream is of edges, so it has no forecasts.")
        names = [unicodedata.normalize("NFC", name.strip()) for name in (first, second)]
        # With no room for a new name, this only looks up.
        ids = self.intake.names.ids(text_buffers(pa.array(names)), self.intake.names.count).tolist()
        for name, team in zip(names, ids, strict=True):
            if not 0 <= team < len(ratings.teams):
                raise LookupError(f"No team called {name} has played in this stream.")
        if ids[0] == ids[1]:
            raise ValueError("Expected two different teams.")
        return ratings.forecast(ids[0], ids[1], home)

    def closing_record(self) -> records.Segment | None:
        """The open segment, unless the last periodic record already says it."""
        return self.open_segment() if self.events > self.watchers.tracker.reported else None

    def save(self) -> State:
        head = {"name": self.name, "model": self.model, "latest_time": self.latest_time}
        return head | self.intake.save() | self.watchers.save() | {"told": self.publisher.told.save()}

    @staticmethod
    def load(state: State, settings: MonitorSettings) -> "Stream":
        stream = Stream(state["name"], state["model"], settings)
        stream.latest_time = state["latest_time"]
        stream.intake.load(state)
        stream.watchers.load(state)
        stream.publisher.told.load(state["told"])
        for claim in stream.publisher.told.claims:
            claim.open &= claim.watcher in settings.signals
        return stream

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


@cache
def _reviewer(name: str, model: ModelName) -> Method:
    """One process may watch edges and matches, and a method may suit only one of them."""
    if model in METHODS[name].models:
        return METHODS[name]
    log.warning(f"--method {name} does not suit the {model} model, so {DEFAULT_METHOD} reviews those streams.")
    return METHODS[DEFAULT_METHOD]
