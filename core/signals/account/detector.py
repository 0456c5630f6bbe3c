"""The account detector: raises, revises and ends alerts about single accounts.

`heavy_hitters` counts the edges and signals an alarm. This module turns each alarm into an `Episode`, and follows the
episode until it ends. Thresholds with no stated reason were chosen because they scored well on the field data.
"""

from collections.abc import Iterable, Iterator
from math import log
from typing import Annotated, Any

import numpy as np

from shiftwatch.core.episodes import peaks
from shiftwatch.core.episodes.edge_evidence import edge_evidence
from shiftwatch.core.episodes.interface import Detector, FeedStatus
from shiftwatch.core.episodes.outputs import Alert, Evidence, Rarity, Segment, Verdict
from shiftwatch.core.models.attachment.network import IN, OUT
from shiftwatch.core.native.arrays import Ints, Table, count_distinct, grown
from shiftwatch.core.native.state import Id, IdColumns, Renumbering
from shiftwatch.core.results import MIN_VISIBLE_MOVE, Finding
from shiftwatch.core.signals.account import heavy_hitters
from shiftwatch.core.signals.account.episode import Episode
from shiftwatch.core.signals.account.heavy_hitters import EVERY_SCALE, SCALES, SETS, SILENCE, SPANS, WAYS
from shiftwatch.core.signals.signal import StreamContext
from shiftwatch.core.stream.edge_buffer import COLUMNS, DEFAULT_BUDGET, EdgeBuffer, Role
from shiftwatch.core.stream.event_buffer import CHECK_EDGES, NEVER
from shiftwatch.core.stream.moment import Moment
from shiftwatch.core.units import DAY_SECONDS, NO_TIME

_WEIGHTS = (1, 1 / 4, 1 / 8, 1 / 4, 1 / 2)
"""By kind of peak: the weight of its rank. A slower rise is less urgent, so it must be nearer to a record."""
_SOURCE_RANK_SHARE = 0.5
"""Senders get this share of the ranks. One sender's burst is mostly routine work, where a take-off needs a crowd."""
_MIN_SLOW_RISE_EDGES = 100
"""A slow rise of fewer edges is too small to be worth an alert."""
_MIN_SLOW_RISE_SHARE = 1 / 8
"""In a slow stream, even a share this large takes days to show."""
_MAX_EPISODE_SECONDS = 60 * DAY_SECONDS
"""An episode that has lasted this long is closed as the new normal, however few edges that took."""
_MIN_TAKE_OFF_SENDERS = 10
"""A take-off needs this number of distinct senders. Fewer are not a crowd."""
_MAX_EPISODE_SPANS = 50
"""An episode that has lasted this number of its own spans, and also a day, is closed as the new normal."""
_MAX_OPEN_EPISODES = 32
"""The most episodes followed at once. One more closes the oldest."""
_MIN_RARITY_GROWTH = 5
"""An alert is revised once its return period has grown by this factor."""
_MIN_SIZE_GROWTH = 1.25
"""A rare alert that is not a warning, such as a repeat, is judged again once its size has grown by this factor."""


class AccountDetector(Detector):
    """Watches one end of the edges for an account that takes off (a target), floods (a source) or falls silent.

    `sets`, `slots` and `tally` are the tables of `heavy_hitters`, and `peaks` has a row for each kind of peak.
    """

    sets: Annotated[Table, heavy_hitters.SET]
    slots: Annotated[Table, heavy_hitters.SLOT]
    tally: Annotated[Table, heavy_hitters.STREAM]
    peaks: Annotated[Table, peaks.PEAKS, IdColumns(("owner",), weak=True)]
    first_index: int | None
    """The index of the first edge that this detector saw."""
    episodes: list[Episode]
    alarms: dict[Id, int]
    """The scale of each account's alarm that waits for the next multiple of `CHECK_EDGES`, or the next tick."""

    def __init__(self, role: Role, stream: StreamContext) -> None:
        self.buffer: EdgeBuffer = stream.buffer
        self.role, self.budget, self.scale = role, stream.budget, stream.rarity
        self.sets, self.slots = np.zeros(0, heavy_hitters.SET), np.zeros(0, heavy_hitters.SLOT)
        self.tally, self.peaks = np.zeros(1, heavy_hitters.STREAM), np.zeros(heavy_hitters.KINDS, peaks.PEAKS)
        self.tally["weights"], self.tally["time"] = 1.0, NO_TIME
        self.first_index = None
        self.episodes = []
        self.alarms = {}

    @property
    def due_time(self) -> int:
        return min((episode.deadline for episode in self.episodes), default=NEVER)

    def watch(self, start: int, end: int) -> Iterator[Alert | Segment]:
        buffer, sending = self.buffer, self.role == "source"
        self.first_index = start if self.first_index is None else self.first_index
        self._make_room(start, end)
        peaks.drop_before(self.peaks, self.scale.start.index)
        share = _SOURCE_RANK_SHARE if sending else 1.0
        max_ranks = np.array([self.scale.max_rank(share * weight) for weight in _WEIGHTS])
        rules = heavy_hitters.AlarmRules(sending, self._min_llr, self.first_index, max_ranks)
        first, same_act = start, buffer.same_act(start, end) if sending else np.zeros(end - start, np.bool_)
        while start < end:
            until = min([end, *(episode.due(buffer) for episode in self.episodes)])
            until = min(until, start - start % CHECK_EDGES + CHECK_EDGES) if self.alarms else until
            until = self._until_deadline(start, until)
            columns = *COLUMNS[self.role], "times", "fronts", "degrees"
            own, other, times, fronts, degrees = (buffer.get(name, start, until) for name in columns)
            degrees = np.ascontiguousarray(degrees[:, OUT if sending else IN])
            acts = same_act[start - first : until - first]
            edges = heavy_hitters.Edges(own, other, degrees, times, fronts, acts, start, start + buffer.head_start)
            start, node, scale = heavy_hitters.count(edges, self.sets, self.slots, self.tally, self.peaks, rules)
            for episode in [episode for episode in self.episodes if episode.due(buffer) == start]:
                yield from self._follow(episode, start)
            if self.episodes:
                yield from self._end_overdue(start, int(self._closed_times(start - 1, start)[0]))
            if node >= 0:
                self._mute(node, has_alert=False)
                self.alarms.setdefault(node, scale)
            if start % CHECK_EDGES == 0:
                yield from self._open_alarms(start)

    def on_tick(self, now: int, feed: FeedStatus) -> Iterator[Alert]:
        yield from self._open_alarms(now)
        yield from self._end_overdue(now, self.buffer.watermark.mark)

    def evidence(self, alert: Alert) -> Evidence | None:
        return edge_evidence(alert, self.buffer)

    def close_open_alerts(self, now: int) -> Iterable[Alert]:
        for episode in list(self.episodes):
            yield from self._close(episode, "settled" if episode.silent else "ended", now)

    def open_keys(self) -> Iterable[str]:
        return [episode.key for episode in self.episodes]

    def renumber(self, renumbering: Renumbering) -> None:
        """An account's id selects its set, so the table is built again."""
        super().renumber(renumbering)
        self.sets, self.slots = heavy_hitters.renumbered(self.sets, self.slots, renumbering.kept)
        self.tally["used"] = len(self.slots)

    def values_to_save(self) -> dict[str, Any]:
        return {"slots": self.slots[: self.tally[0]["used"]]}

    @property
    def _min_llr(self) -> float:
        """The log-likelihood ratio that a rise must exceed, from the false-alarm budget."""
        return log(self.budget.events_per_alarm(DEFAULT_BUDGET))

    def _make_room(self, start: int, end: int) -> None:
        """Grows the table, up to its bound, for the accounts that these edges may bring into it."""
        nodes = self.buffer.get(COLUMNS[self.role][0], start, end)
        if len(self.sets) < SETS:
            self.sets = grown(self.sets, min(int(nodes.max()) + 1, SETS))[:SETS]
        if len(self.slots) < min(self.tally[0]["used"] + len(nodes), SETS * WAYS):
            degrees = self.buffer.get("degrees", start, end)[:, OUT if self.role == "source" else IN]
            rows = self.tally[0]["used"] + count_distinct(nodes[degrees >= heavy_hitters.MIN_DEGREE])
            self.slots = grown(self.slots, min(rows, SETS * WAYS))[: SETS * WAYS]

    def _closed_times(self, start: int, end: int) -> Ints:
        """For each edge, the time up to which it shows the stream is complete: its date less the allowed lateness."""
        times, stamps, fronts, marks = (
            self.buffer.get(name, start, end) for name in ("times", "stamps", "fronts", "marks")
        )
        return np.where((times == NO_TIME) | (marks == NO_TIME), NO_TIME, np.minimum(times, stamps) - (fronts - marks))

    def _until_deadline(self, start: int, end: int) -> int:
        """The event count at which an episode's deadline first passes, or `end`."""
        if self.due_time == NEVER or not (passed := self._closed_times(start, end) >= self.due_time).any():
            return end
        return start + int(passed.argmax()) + 1

    def _end_overdue(self, now: int, time: int) -> Iterator[Alert]:
        """Ends each rise whose account has had too few edges for too long."""
        for episode in [episode for episode in self.episodes if episode.deadline <= time]:
            if episode.has_faded(self.buffer, now, time):
                yield from self._close(episode, "ended", now)

    def _open_alarms(self, now: int) -> Iterator[Alert]:
        alarms, self.alarms = self.alarms, {}
        for node, scale in alarms.items():
            yield from self._open(node, scale, now)

    def _open(self, node: int, scale: int, now: int) -> Iterator[Alert]:
        """Starts an episode for an alarm and yields its alert, unless the alarm is to be ignored."""
        # Expiry distorts an account's usual share.
        distorted = now <= self.buffer.steady_from or self.buffer.forgotten(np.array([node]))[0]
        if distorted or any(episode.node == node for episode in self.episodes):
            return
        if scale == SILENCE:
            last_seen = heavy_hitters.last_seen(self.sets, self.slots, self.tally[0], node, now)
            episode = Episode.silence(self.buffer, node, self.role, *last_seen, now)
        else:
            episode = Episode.rising(self.buffer, node, self.role, int(SPANS[scale]), now)
        if self.buffer.is_backfill(max(episode.position.index, self.buffer.oldest_index(now)), now):
            return
        if self._too_small(episode):
            # The account's next edge raises the alarm again, since the rise may yet grow.
            self._mute(node, has_alert=False, scales=0)
            return
        if self.role == "target" and not episode.silent and self._too_few_senders(episode, now):
            return
        if len(self.episodes) == _MAX_OPEN_EPISODES:
            yield from self._close(self.episodes[0], "settled", now)
        self.episodes.append(episode)
        self._mute(node, has_alert=True)
        yield self._alert("new", episode, now, self._rarity(episode))

    def _too_small(self, episode: Episode) -> bool:
        """Whether it is a slow rise of a small share, or of few edges. A large share far beyond the record is news."""
        if episode.kind != "rise":
            return False
        if episode.size >= _MIN_SLOW_RISE_EDGES:
            return episode.peak - episode.usual < MIN_VISIBLE_MOVE
        return episode.peak < _MIN_SLOW_RISE_SHARE or self._period(episode) < 2

    def _too_few_senders(self, episode: Episode, now: int) -> bool:
        return (episode.facts(self.buffer, now)[0].parties or 0) < _MIN_TAKE_OFF_SENDERS

    def _follow(self, episode: Episode, now: int) -> Iterator[Alert]:
        """Updates an open episode, and yields an alert if it has ended, become the new normal or grown much rarer."""
        seconds = self.buffer.moment(now).seconds_since(Moment(episode.position.index, episode.time))
        lasting = now - episode.position.index > _MAX_EPISODE_SPANS * episode.span
        if episode.follow(self.buffer, now):
            yield from self._close(episode, "ended", now)
        elif lasting if seconds is None else seconds > (DAY_SECONDS if lasting else _MAX_EPISODE_SECONDS):
            yield from self._close(episode, "settled", now)
        elif not episode.silent:
            rarity = self._rarity(episode)
            much_rarer = rarity.events >= _MIN_RARITY_GROWTH * episode.published_rarity
            if much_rarer or (rarity.rare and episode.size >= _MIN_SIZE_GROWTH * episode.published_size):
                yield self._alert("revised", episode, now, rarity, optional=not much_rarer)

    def _close(self, episode: Episode, verdict: Verdict, now: int) -> Iterator[Alert]:
        """Yields an episode's ending. If only its last edges made it rare, a revision says so first."""
        self.episodes.remove(episode)
        self._mute(episode.node, has_alert=False)
        rarity = self._rarity(episode)
        if rarity.rare and episode.size > episode.published_size and not episode.silent:
            yield self._alert("revised", episode, now, rarity, optional=True)
        yield self._alert(verdict, episode, now, rarity)

    def _mute(self, node: int, has_alert: bool, scales: int = EVERY_SCALE) -> None:
        """Mutes an account's alarms at these scales. If `has_alert`, it stays muted until the next call."""
        if (row := heavy_hitters.slot_of(self.sets, node)) >= 0:
            self.slots[row]["muted"], self.slots[row]["has_alert"] = scales, has_alert

    def _period(self, episode: Episode) -> float:
        """The weighted return period of an episode's rarest peak, in histories."""
        kinds, own = [SILENCE] if episode.silent else range(SCALES), (episode.node, episode.position.index)
        min_size = heavy_hitters.MIN_SILENT_SHARE if episode.silent else self._min_llr
        return max(_WEIGHTS[kind] * peaks.return_period(self.peaks[kind], *own, min_size) for kind in kinds)

    def _rarity(self, episode: Episode) -> Rarity:
        onset = Moment(episode.position.index, episode.time)
        rarity = self.scale.rarity(episode.key, self._period(episode), onset, self.first_index or 0, episode.rarest)
        episode.rarest = rarity.events
        return rarity

    def _alert(self, verdict: Verdict, episode: Episode, now: int, rarity: Rarity, optional: bool = False) -> Alert:
        buffer, position = self.buffer, episode.position
        facts, driver = episode.facts(buffer, now)
        episode.published_end, episode.published_size = episode.end.index, episode.size * rarity.rare
        episode.published_rarity = episode.published_rarity if optional else rarity.events
        top = buffer.drivers(position.index, now, position.index - max(4 * (now - position.index), 2000))[1]
        finding = Finding(position, 0.0, ("account",), (driver,), top, subject=driver)
        times = buffer.time(position.low, now), buffer.time(position.high, now)
        found = finding, episode.time, times, buffer.moment(now), *buffer.fits_around(position.index, now)
        return Alert(verdict, episode.key, *found, rarity, facts, optional=optional)
