"""The account detector: reports single accounts whose share of the edges has jumped or stopped.

`heavy_hitters` runs over a batch and lists the candidates. This module turns them into readings. Thresholds with no
stated reason were chosen because they scored well on the field data.
"""

import heapq
from collections.abc import Iterator
from math import log
from typing import Annotated, Any

import numpy as np

from shiftwatch.core.alert_kind import AlertKind
from shiftwatch.core.episodes import peaks
from shiftwatch.core.episodes.interface import Detector, FeedStatus
from shiftwatch.core.episodes.readings import Account, Pause, Peak, Reading
from shiftwatch.core.models.attachment.network import IN, OUT
from shiftwatch.core.native.arrays import Row, Table, count_distinct, grown
from shiftwatch.core.native.state import IdColumns, Renumbering, WeakId
from shiftwatch.core.results import MIN_VISIBLE_MOVE
from shiftwatch.core.signals.account import heavy_hitters, onset, watchlist
from shiftwatch.core.signals.account.heavy_hitters import CANDIDATE, MAX_WAITING, SILENCE
from shiftwatch.core.signals.account.onset import Onset
from shiftwatch.core.signals.account.slots import SET, SETS, SLOT, SPANS, WAYS, renumbered
from shiftwatch.core.signals.signal import StreamContext
from shiftwatch.core.stream.edge_buffer import COLUMNS, DEFAULT_BUDGET, EdgeBuffer, Role
from shiftwatch.core.stream.event_buffer import NEVER
from shiftwatch.core.stream.moment import Moment
from shiftwatch.core.stream.timing.resolution import STEPS
from shiftwatch.core.units import DAY_SECONDS, NO_TIME

_SOURCE_RANK_SHARE = 0.5
"""Senders get this share of the ranks. One sender's burst is mostly routine work, where a take-off needs a crowd."""
_MAX_SUDDEN_SECONDS = 2 * DAY_SECONDS
"""A rise that took longer than this to show is slow. It is no take-off or flood."""
_MAX_SUDDEN_EDGES = 20_000
"""The same in a stream without timestamps, in edges of the stream."""
_MIN_SLOW_RISE_EDGES = 100
"""A slow rise of fewer edges is too small to be worth an alert."""
_MIN_SLOW_RISE_SHARE = 1 / 8
"""In a slow stream, even a share this large takes days to show."""
_MIN_TAKE_OFF_SENDERS = 10
"""A take-off needs this number of distinct senders. Fewer are not a crowd."""


class AccountDetector(Detector):
    """Watches one end of the edges for an account that takes off (a target), floods (a source) or falls silent.

    Its tables are those of `slots` and `heavy_hitters`.
    """

    sets: Annotated[Table, SET]
    slots: Annotated[Table, SLOT]
    tally: Annotated[Table, heavy_hitters.STREAM]
    peaks: Annotated[Table, peaks.PEAKS, IdColumns(("owner",), weak=True)]
    waiting: Annotated[Table, CANDIDATE, IdColumns(("node",))]
    first_index: int | None
    """The index of the first edge that this detector saw."""
    too_small: list[WeakId]
    """The latest accounts whose alarm was about a slow rise that was too small. They may yet grow."""

    def __init__(self, role: Role, stream: StreamContext) -> None:
        self.buffer: EdgeBuffer = stream.buffer
        self.role = role
        self.budget = stream.budget
        self.scale = stream.rarity
        self.sets = np.zeros(0, SET)
        self.slots = np.zeros(0, SLOT)
        self.tally = np.zeros(1, heavy_hitters.STREAM)
        self.tally["weights"] = 1.0
        self.tally["time"] = NO_TIME
        self.peaks = np.zeros(heavy_hitters.KINDS, peaks.PEAKS)
        self.waiting = np.zeros(0, CANDIDATE)
        self.first_index = None
        self.too_small = []

    @property
    def due_time(self) -> int:
        return NEVER

    def watch(self, start: int, end: int) -> Iterator[Reading | Peak]:
        if not len(self.buffer.watched):
            return self._count(start, end)
        events_per_alarm = self.budget.events_per_alarm(DEFAULT_BUDGET)
        rises = watchlist.rises(self.buffer, self.role, start, end, events_per_alarm)
        falls = watchlist.falls(self.buffer, self.role, start, end, events_per_alarm)
        return heapq.merge(self._count(start, end), rises, falls, key=lambda measured: measured.now)

    def _count(self, start: int, end: int) -> Iterator[Reading | Peak]:
        if self.first_index is None:
            self.first_index = start
        self._make_room(start, end)
        peaks.drop_before(self.peaks, self.scale.start.index)
        rules = self._rules()
        while start < end:
            tables = self._tables()
            output = np.empty(16 * MAX_WAITING, CANDIDATE)
            start, found = heavy_hitters.count(self._edges(start, end), tables, rules, output)
            self.waiting = tables.waiting[: self.tally[0]["waiting"]].copy()
            yield from self._measured(output[:found])

    def on_tick(self, now: int, feed: FeedStatus) -> Iterator[Reading | Peak]:
        if len(self.waiting):
            output = np.empty(MAX_WAITING, CANDIDATE)
            self.waiting["due"] = now
            found = heavy_hitters.output_due(self._tables(), now, self._rules(), output, 0)
            self.waiting = self.waiting[:0]
            yield from self._measured(output[:found])

    def renumber(self, renumbering: Renumbering) -> None:
        """An account's id selects its set, so the table is built again."""
        super().renumber(renumbering)
        self.sets, self.slots = renumbered(self.sets, self.slots, renumbering.kept)
        self.tally["used"] = len(self.slots)

    def values_to_save(self) -> dict[str, Any]:
        return {"slots": self.slots[: self.tally[0]["used"]]}

    @property
    def _side(self) -> int:
        return OUT if self.role == "source" else IN

    def _tables(self) -> heavy_hitters.Tables:
        waiting = np.zeros(MAX_WAITING, CANDIDATE)
        waiting[: len(self.waiting)] = self.waiting
        return heavy_hitters.Tables(self.sets, self.slots, self.tally, peaks=self.peaks, waiting=waiting)

    def _rules(self) -> heavy_hitters.AlarmRules:
        sending = self.role == "source"
        weights = heavy_hitters.WEIGHTS * (_SOURCE_RANK_SHARE if sending else 1.0)
        return heavy_hitters.AlarmRules(
            sending=sending,
            min_llr=log(self.budget.events_per_alarm(DEFAULT_BUDGET)),
            first_index=self.first_index or 0,
            max_ranks=np.array([self.scale.max_rank(weight) for weight in weights.tolist()]),
        )

    def _edges(self, start: int, end: int) -> heavy_hitters.Edges:
        buffer = self.buffer
        own, other = COLUMNS[self.role]
        return heavy_hitters.Edges(
            own=buffer.get(own, start, end),
            other=buffer.get(other, start, end),
            degrees=np.ascontiguousarray(buffer.get("degrees", start, end)[:, self._side]),
            times=buffer.get("times", start, end),
            fronts=buffer.get("fronts", start, end),
            same_act=buffer.same_act(start, end) if self.role == "source" else np.zeros(end - start, np.bool_),
            start=start,
            network_start=start + buffer.head_start,
        )

    def _make_room(self, start: int, end: int) -> None:
        """Grows the table, up to its bound, for the accounts that these edges may bring into it."""
        nodes = self.buffer.get(COLUMNS[self.role][0], start, end)
        if len(self.sets) < SETS:
            self.sets = grown(self.sets, min(int(nodes.max()) + 1, SETS))[:SETS]
        if len(self.slots) < min(self.tally[0]["used"] + len(nodes), SETS * WAYS):
            degrees = self.buffer.get("degrees", start, end)[:, self._side]
            rows = self.tally[0]["used"] + count_distinct(nodes[degrees >= heavy_hitters.MIN_DEGREE])
            self.slots = grown(self.slots, min(rows, SETS * WAYS))[: SETS * WAYS]

    def _measured(self, candidates: Table) -> Iterator[Reading | Peak]:
        for row, (node, scale, is_alarm, _, now, period, _, _) in enumerate(candidates.tolist()):
            account = Account(node, self.role)
            reading = None
            if is_alarm or (scale >= 0 and node in self.too_small):
                reading = self._reading(account, candidates[row])
            yield reading or Peak(now, account, period)

    def _reading(self, account: Account, candidate: Row) -> Reading | None:
        """The reading for an alarm, unless the alarm is to be ignored."""
        buffer = self.buffer
        now = int(candidate["due"])
        self.too_small = [node for node in self.too_small[-MAX_WAITING:] if node != account.node]
        # Expiry distorts an account's usual share.
        if now <= buffer.steady_from or buffer.forgotten(np.array([account.node]))[0]:
            return None
        is_silence = candidate["scale"] == SILENCE
        span = int(SPANS[candidate["scale"]])
        found = (
            onset.of_silence(buffer, account, candidate, now)
            if is_silence
            else onset.of_rise(buffer, account, span, now)
        )
        if not found or buffer.is_backfill(max(found.position.index, buffer.oldest_index(now)), now):
            return None
        length = now - found.position.index
        kind: AlertKind = "silence"
        pause = Pause(events=min(length, buffer.lookback // onset.MAX_SPANS_BACK) // 2, time=NEVER)
        if not is_silence:
            seconds = buffer.moment(now).seconds_since(Moment(found.position.index, found.time))
            is_slow = length > _MAX_SUDDEN_EDGES if seconds is None else seconds > _MAX_SUDDEN_SECONDS
            kind = "rise" if is_slow else "flood" if self.role == "source" else "take-off"
            if is_slow and _is_too_small(found, length, candidate["period"]):
                self.too_small.append(account.node)
                return None
            if self.role == "target" and self._senders(found, now) < _MIN_TAKE_OFF_SENDERS:
                return None
            pause = Pause(events=2 * span, time=self._pause_time(found, now))
        return Reading(
            now=now,
            kind=kind,
            account=account,
            start=found.position,
            time=found.time,
            usual_share=found.usual_share,
            pause=pause,
            period=float(candidate["period"]),
            history_from=self.first_index or 0,
        )

    def _pause_time(self, found: Onset, now: int) -> int:
        """A rise may pause for as long as the first half of its edges took, and for some hours in any case."""
        middle = self.buffer.time(int(found.edges[len(found.edges) // 2]), now)
        took = 0 if NO_TIME in (middle, found.time) else middle - found.time
        return max(Pause().time, took) + int(STEPS[self.buffer.get("steps", now - 1, now)[0]])

    def _senders(self, found: Onset, now: int) -> int:
        start = found.position.index
        return count_distinct(self.buffer.get("first", start, now)[found.edges - start])


def _is_too_small(found: Onset, length: int, period: float) -> bool:
    """Whether a slow rise is of a small share, or of few edges. A large share far beyond the record is news."""
    share = len(found.edges) / length
    if len(found.edges) >= _MIN_SLOW_RISE_EDGES:
        return share - found.usual_share < MIN_VISIBLE_MOVE
    return share < _MIN_SLOW_RISE_SHARE or period < 2
