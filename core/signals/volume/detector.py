"""The volume detector: raises and ends alerts about surges and collapses in a stream's rate.

`minutes` counts the edges, and `rate_monitor` finds when an episode starts, grows or ends. This module builds the
alerts.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from math import log

import numpy as np

from shiftwatch.core.episodes import peaks
from shiftwatch.core.episodes.interface import Detector, FeedStatus
from shiftwatch.core.episodes.outputs import Alert, EpisodeFacts, Evidence, Rarity, Segment, Verdict
from shiftwatch.core.native.arrays import Row, Table, count_distinct
from shiftwatch.core.results import Finding, Position
from shiftwatch.core.signals.signal import StreamContext
from shiftwatch.core.signals.volume import minutes, rate_monitor
from shiftwatch.core.signals.volume.clock import (
    BIN,
    CLOCK,
    END,
    ENDED,
    GROWTH,
    NEW_NORMAL,
    ONSET,
    ONSETS,
    OPEN_MINUTES,
    QUIET,
    SURGE,
    TRIPLED,
    restart,
)
from shiftwatch.core.signals.volume.evidence import volume_evidence
from shiftwatch.core.signals.volume.seasonal_baseline import HOUR_ROW, HOURS, SPANS
from shiftwatch.core.stream.edge_buffer import DEFAULT_BUDGET, EdgeBuffer
from shiftwatch.core.stream.event_buffer import NEVER
from shiftwatch.core.stream.moment import Moment
from shiftwatch.core.units import MINUTE, NO_TIME

_MAX_EPISODE_MINUTES = 4 * 1440
"""A longer episode closes as the new normal: the baseline, a median of days, has caught up with the rate."""
_MIN_PLATEAU_MINUTES = 180
"""A climb that starts this long after a surge did is another surge. An earlier one is part of the same."""
_WEIGHTS = (1, 1, 1 / 2)
"""By scale: the weight of a peak's rank. A slow change is less urgent, so it must be nearer to a record."""
_TABLES = {
    "clock": (CLOCK, 1),
    "hours": (HOUR_ROW, HOURS),
    "onsets": (ONSET, ONSETS),
    "peaks": (peaks.PEAKS, (2, len(SPANS))),
    "bins": (BIN, OPEN_MINUTES),
}
"""The row type and the shape of each of `minutes.Tables`."""
_LARGE_TABLES = ("hours", "peaks", "bins")
"""These stay empty until the stream's first timestamp."""


@dataclass(frozen=True)
class Totals:
    """The clock's running totals at a minute."""

    minute: int
    expected: float
    counted: float

    @staticmethod
    def of(row: Row) -> "Totals":
        """The totals in the clock, or in a CUSUM's row."""
        return Totals(int(row["minute"]), float(row["expected"]), float(row["counted"]))


@dataclass
class Episode:
    """The open surge or collapse."""

    raised: int
    """The event count at its first alert."""
    index: int
    """The index of its first edge."""
    start: Totals
    published_end: Totals
    """The end of its latest alert's counts. Later alerts never give an earlier one, so their figures agree."""
    published_rarity: float = 0.0
    """The largest return period that its alerts have given, in edges."""

    @property
    def key(self) -> str:
        return f"volume {self.raised}"


class VolumeDetector(Detector):
    """Compares a stream's rate with its seasonal baseline. It ignores edges that have no timestamp.

    `state` has the tables of the kernels. `preview` is the same with a spare clock and spare CUSUMs.
    """

    state: minutes.Tables
    episode: Episode | None

    def __init__(self, stream: StreamContext) -> None:
        self.buffer: EdgeBuffer = stream.buffer
        self.budget, self.scale, self.zone = stream.budget, stream.rarity, stream.options.zone
        empty = {name: np.zeros(0 if name in _LARGE_TABLES else shape, row) for name, (row, shape) in _TABLES.items()}
        self.state = minutes.Tables(**empty)
        self.preview = np.zeros(1, CLOCK), np.zeros(ONSETS, ONSET)
        self.clock["first_minute"], self.clock["way"] = NO_TIME, -1
        self.episode = None

    @property
    def clock(self) -> Row:
        return self.state.clock[0]

    @property
    def due_time(self) -> int:
        return (int(self.clock["minute"]) + 1) * MINUTE if self.episode else int(self.clock["overdue"])

    @property
    def tick_due(self) -> int:
        minute = int(self.clock["minute"])
        has_open_minutes = (
            len(self.state.hours) and minute <= self.buffer.watermark.newest // MINUTE + self.clock["step"]
        )
        return (minute + 1) * MINUTE if self.episode or has_open_minutes else NEVER

    def watch(self, start: int, end: int) -> Iterator[Alert | Segment]:
        if not len(self.state.hours):
            if (self.buffer.get("stamps", start, end) == NO_TIME).all():
                return
            self.state = self.state._replace(
                **{name: np.zeros(_TABLES[name][1], _TABLES[name][0]) for name in _LARGE_TABLES}
            )
        peaks.drop_before(self.state.peaks, self.scale.start.time // MINUTE)
        while start < end:
            edges = minutes.Edges(*(self.buffer.get(name, start, end) for name in minutes.Edges._fields))
            front = int(self.buffer.get("fronts", max(start - 1, self.buffer.storage.first), end)[0])
            start, has_news = minutes.count(edges, start, front, self.state, *self.preview, self.zone, self._rules)
            if has_news:
                yield from self._handle_news(start)

    def on_tick(self, now: int, feed: FeedStatus) -> Iterator[Alert]:
        watermark, clock = self.buffer.watermark, self.clock
        if clock["first_minute"] == NO_TIME:
            return
        if feed.silent or clock["excused"] > feed.time // MINUTE + 2:
            clock["excused"] = feed.time // MINUTE + 2
        times = watermark.mark, watermark.newest
        while minutes.tick(*times, now, self.state, *self.preview, self.zone, self._rules):
            yield from self._handle_news(now)

    def evidence(self, alert: Alert) -> Evidence | None:
        onset = alert.time // MINUTE, alert.finding.position.index
        clock = self.clock if alert.closes else self._latest()[0]
        return volume_evidence(self.buffer, clock, self.state.hours, *onset, alert.now.index)

    def close_open_alerts(self, now: int) -> Iterable[Alert]:
        verdict: Verdict = "ended" if self.clock["way"] == SURGE else "settled"
        return [self._alert(verdict, self.episode, now, Totals.of(self.state.onsets[END]))] if self.episode else []

    def open_keys(self) -> Iterable[str]:
        return [self.episode.key] if self.episode else []

    @property
    def _rules(self) -> rate_monitor.AlarmRules:
        max_ranks = np.array([self.scale.max_rank(weight) for weight in _WEIGHTS])
        return rate_monitor.AlarmRules(log(self.budget.events_per_alarm(DEFAULT_BUDGET)), max_ranks)

    def _latest(self) -> tuple[Row, Table]:
        """The clock and the CUSUMs in which the latest news was found: the preview's, or the real ones."""
        previewed = self.clock["reported_until"] > self.clock["minute"]
        return (self.preview[0][0], self.preview[1]) if previewed else (self.clock, self.state.onsets)

    def _handle_news(self, now: int) -> Iterator[Alert]:
        clock, episode, (latest, onsets) = self.clock, self.episode, self._latest()
        news, clock["news"] = clock["news"], QUIET
        if news in (ENDED, NEW_NORMAL):
            if episode:
                start = episode.start.minute
                lasting = clock["minute"] - start > _MAX_EPISODE_MINUTES and clock["outage"] <= start
                verdict: Verdict = "settled" if news == NEW_NORMAL or lasting else "ended"
                yield self._alert(verdict, episode, now, Totals.of(self.state.onsets[END]))
            self._clear_episode(now)
        elif not episode:
            yield from self._raise(onsets[clock["way"]], now)
        elif news == TRIPLED and onsets[GROWTH]["minute"] - episode.start.minute > _MIN_PLATEAU_MINUTES:
            yield from self._raise(onsets[GROWTH], now)
        elif news == TRIPLED:
            yield self._alert("revised", episode, now, Totals.of(latest))
        elif self._rarity(episode).rare:
            yield self._alert("revised", episode, now, Totals.of(latest), optional=True)

    def _raise(self, onset: Row, now: int) -> Iterator[Alert]:
        """Yields the alert for an episode that began at `onset`, unless one sender accounts for it."""
        start, end = Totals.of(onset), Totals.of(self._latest()[0])
        episode = Episode(now, self._first_index(start.minute, int(onset["index"]), now), start, end)
        for row in (GROWTH, END):
            restart(self.state.onsets[row], self.clock, now)
        # The minutes of a collapse may close long after it is over.
        until = now if self.clock["way"] == SURGE else min(episode.index + round(end.counted - start.counted) + 1, now)
        lead = self._finding(episode, now, until).lead
        # If one source sends most of the edges, this is a flood or a mass mail, and not a change in volume.
        if not (lead and lead.role == "source" and lead.after > 1 / 2) and episode.key not in self.open_keys():
            if self.episode:
                yield self._alert("overtaken", self.episode, now, start)
            # A peak that the climb has raised is the new surge's.
            owners = self.state.peaks["owner"]
            owners[(owners == self.clock["began"]) & (self.state.peaks["at"] > start.minute)] = start.minute
            self.episode, self.clock["began"] = episode, start.minute
            yield self._alert("new", episode, now, end)
        elif not self.episode:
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
        self.episode, self.clock["way"] = None, -1

    def _finding(self, episode: Episode, now: int, end: int | None = None) -> Finding:
        drivers = self.buffer.drivers(episode.index, now, end=end)
        return Finding(Position(*[episode.index] * 3), 0.0, ("volume",), *drivers)

    def _rarity(self, episode: Episode) -> Rarity:
        clock, minute = self.clock, episode.start.minute
        least = rate_monitor.MIN_SHARE * float(clock["former"] if clock["way"] == SURGE else clock["mean"])
        rows = zip(_WEIGHTS, self.state.peaks[clock["way"]], strict=True)
        period = max(weight * peaks.return_period(row, clock["began"], 0, least) for weight, row in rows)
        onset = Moment(episode.index, minute * MINUTE)
        rarity = self.scale.rarity(episode.key, period, onset, int(clock["first_index"]), episode.published_rarity)
        # A few hours have too few surges to rank them, so by default each one is news.
        return replace(rarity, rare=True) if self.scale.is_default and minute - clock["first_minute"] < 1440 else rarity

    def _facts(self, episode: Episode, now: int) -> EpisodeFacts:
        buffer, clock, start, end = self.buffer, self.clock, episode.start, episode.published_end
        events, length, parties = round(end.counted - start.counted), max(end.minute - start.minute, 1), None
        if episode.index >= buffer.oldest_index(now):
            times = buffer.get("times", episode.index, now)
            during = (times > (start.minute - clock["step"]) * MINUTE) & (times < end.minute * MINUTE)
            parties = min(count_distinct(buffer.get("first", episode.index, now)[during]), events)
        kind, peak = ("surge", 60 * float(clock["peak"])) if clock["way"] == SURGE else ("collapse", None)
        usual = end.expected - start.expected
        return EpisodeFacts(kind, events, events, 60.0 * length, usual, parties, peak, end.minute * MINUTE)

    def _alert(self, verdict: Verdict, episode: Episode, now: int, end: Totals, optional: bool = False) -> Alert:
        buffer, minute = self.buffer, episode.start.minute
        episode.published_end = max(episode.published_end, end, key=lambda totals: (totals.minute, totals.counted))
        rarity = self._rarity(episode)
        episode.published_rarity = rarity.events
        interval = (minute - 1) * MINUTE, (minute + max(int(self.clock["step"]), 1)) * MINUTE
        found = self._finding(episode, now), minute * MINUTE, interval, buffer.moment(now)
        fits = buffer.fits_around(episode.index, now)
        return Alert(verdict, episode.key, *found, *fits, rarity, self._facts(episode, now), optional=optional)
