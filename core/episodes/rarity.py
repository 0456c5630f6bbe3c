"""A stream's one measure of rarity, and the thresholds on it: which alerts are raised, and which are rare.

A detector ranks an alert among its own `peaks`. That overstates the rarity, because every kind of alert and every scale
is another chance of a high rank (the look-elsewhere effect). The rarity is therefore divided by a trials factor, which
is measured from the stream's own alerts. Alerts rarer than R then come about once per R, all signals together.
"""

from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import replace

from shiftwatch.core.episodes.entry import Entry
from shiftwatch.core.episodes.outputs import Rarity
from shiftwatch.core.episodes.peaks import MAX_PEAKS
from shiftwatch.core.native.state import Stateful
from shiftwatch.core.span import Span
from shiftwatch.core.stream.moment import Moment
from shiftwatch.core.units import DAY, DAY_SECONDS, NO_TIME, WEEK

_HISTORY_SECONDS = 60 * DAY_SECONDS
"""The shortest history of an old stream, so that "once a month" is counted and not extrapolated. It grows to double."""
_HISTORY_EVENTS = 100_000
"""The fewest events in that history, so that a slow stream has enough to compare with."""
_MIN_TRIALS_RANK = 10
"""The trials factor is measured at this rank or a later one, if there is one. The rarest alerts are too noisy."""
_BASE_RANKS = 6
"""This number of a history's largest peaks get an alert, once it has `_EVENTS_PER_BASE_RANK` events for each."""
_EVENTS_PER_BASE_RANK = 2000
"""A younger stream has too few peaks to compare with, so it is allowed fewer ranks."""
_EVENTS_PER_RANK = 50_000
"""Each such number of events in the history allows one more rank."""
_MIN_DAILY_EVENTS = 2000
"""A stream with this number of events a day is allowed a rank for each day. In a slower one that would be clutter."""
_NEW_HIGH_SHARE = 1 / 3
"""By default a new high is rare, unless they come more often than this: once in a history at each of three scales."""
_MIN_NEW_HIGH_SECONDS = DAY_SECONDS
"""A young stream sets new highs all the time, so one that is less rare than this must be far beyond the record."""
_FAR_HIGH_SHARE = 5.0
"""The rarity of such a new high, in histories."""
_RARE_SECONDS = 30 * DAY_SECONDS
"""By default an alert is also rare if it is rarer than this, and than its kind of stream's `rare_events`."""


class RarityScale(Stateful):
    """Converts ranks to rarities for one stream. Its detectors share it, and it changes only in `update`.

    The history runs from `start`. It moves on to `next_start` once that is old enough.
    """

    start: Moment
    next_start: Moment
    updated: Moment
    _alerts: dict[str, tuple[int, float]]
    """By key, each alert's start index and its rarity before the trials factor, in seconds or else in events."""
    _periods: list[float]
    """Those rarities as they were at the last update, as shares of the history and in ascending order."""

    def __init__(self, threshold: Span, rare_events: int) -> None:
        """`threshold` is --notify-rarer-than, and `rare_events` is that of the stream's `EventKind`."""
        self.threshold = threshold
        self.rare_events = rare_events
        self.start = self.next_start = self.updated = Moment(0, NO_TIME)
        self._alerts = {}
        self._periods = []
        self._set_ranks()

    def max_rank(self, weight: float = 1.0) -> int:
        """The rank among the history's peaks that an alert needs, for a kind of peak with this weight.

        An alert that may be rare enough for people is within it.
        """
        return min(max(int(weight * self._ranks), 1), MAX_PEAKS)

    def after_load(self) -> None:
        self._set_ranks()

    def _set_ranks(self) -> None:
        events, seconds = self._history(self.updated)
        ranks = min(_BASE_RANKS, events / _EVENTS_PER_BASE_RANK) + events / _EVENTS_PER_RANK
        if seconds and events >= _MIN_DAILY_EVENTS * seconds / DAY_SECONDS:
            ranks = max(ranks, seconds / DAY_SECONDS)
        if self.threshold.seconds and seconds:
            ranks = max(ranks, seconds / self.threshold.seconds)
        elif self.threshold.events:
            ranks = max(ranks, events / self.threshold.events)
        self._ranks = ranks

    def rarity(self, key: str, histories: float, onset: Moment, first_index: int = 0, at_least: float = 0.0) -> Rarity:
        """The rarity of the alert `key`, whose peak comes once in this number of `histories`.

        The history is counted up to the `onset`, so mere lasting adds nothing, and from `first_index`, at which the
        detector started. `at_least` is a rarity in events that the alert has already been given.
        """
        events, seconds = self._history(onset if onset.index > self.next_start.index else self.next_start)
        is_new_high = histories >= 1
        histories *= max(1 - max(first_index - self.start.index, 0) / events, 1 / events)
        # Beyond one history a period is extrapolated, and says nothing of the trials factor.
        counted = min(histories, 1.0) * (seconds or events)
        self._alerts[key] = onset.index, max(counted, self._alerts.get(key, (0, 0.0))[1])
        share = max(histories / self._trials_factor(histories), at_least / events)
        found = Rarity(share * events, seconds and share * seconds, histories=share)
        return replace(found, rare=True) if self._is_rare(found, is_new_high) else found

    @property
    def is_default(self) -> bool:
        """Whether the user has left the threshold for people unset."""
        return self.threshold == Span()

    def update(self, now: Moment, first: Moment) -> None:
        """Moves the history on, and measures the trials factor again. `first` is the buffer's first dated event."""
        if self.start.time == NO_TIME:
            self.start = self.next_start = Moment(self.start.index, first.time)
        if NO_TIME < now.time < self.start.time:
            self.start = self.next_start = Moment(self.start.index, now.time)
        seconds = now.seconds_since(self.next_start)
        if now.index - self.next_start.index >= _HISTORY_EVENTS and (seconds is None or seconds >= _HISTORY_SECONDS):
            self.start = self.next_start
            self.next_start = now
        self.updated = now
        self._set_ranks()
        events, seconds = self._history(now)
        kept = sorted(
            (period, key, index) for key, (index, period) in self._alerts.items() if index >= self.start.index
        )
        self._alerts = {key: (index, period) for period, key, index in kept[-2 * MAX_PEAKS :]}
        self._periods = [period / (seconds or events) for _, period in self._alerts.values()]

    def _history(self, end: Moment) -> tuple[int, float | None]:
        """The history's length up to `end`, in events and in seconds."""
        seconds = end.seconds_since(self.start)
        return max(end.index - self.start.index, 1), None if seconds is None else max(seconds, 1.0)

    def _trials_factor(self, histories: float) -> float:
        """The stream's number of alerts of about this rarity, divided by the number that their ranks predict."""
        rank = max(len(self._periods) - bisect_left(self._periods, histories), _MIN_TRIALS_RANK)
        rank = min(rank, len(self._periods))
        return max(rank * self._periods[-rank], 1.0) if rank else 1.0

    def _is_rare(self, rarity: Rarity, is_new_high: bool) -> bool:
        """Whether an alert is rare enough for people."""
        if self.threshold.events is not None:
            return rarity.events > self.threshold.events
        if self.threshold.seconds and rarity.seconds is not None:
            return rarity.seconds > self.threshold.seconds
        long_enough = rarity.events > self.rare_events and (rarity.seconds is None or rarity.seconds > _RARE_SECONDS)
        young = rarity.seconds is not None and rarity.seconds < _MIN_NEW_HIGH_SECONDS
        if young:
            return rarity.histories >= _FAR_HIGH_SHARE
        return long_enough or (is_new_high and rarity.histories >= _NEW_HIGH_SHARE)


def is_rare_among(entry: Entry, others: Iterable[Entry]) -> bool:
    """Whether an episode is for people, so that among those of one kind and time a larger is never less severe.

    It is if it is larger than a warning of the same day, or than the latest warning of the week. Earlier warnings were
    judged on less history. It is not while a larger one of the week was no warning.
    """
    peers = [other for other in others if other.kind == entry.kind and not other.is_inhibited and other is not entry]
    warnings = [peer for peer in peers if peer.rare and peer.is_rare_alone]
    for warning in warnings:
        if _is_larger(entry, warning) and (warning is warnings[-1] or _weeks_apart(entry, warning) <= DAY / WEEK):
            return True
    return entry.is_rare_alone and not any(_is_larger(peer, entry) and not peer.rare for peer in peers)


def _weeks_apart(one: Entry, other: Entry) -> float:
    """Without timestamps, the shortest history stands for a week."""
    if NO_TIME in (one.time, other.time):
        return abs(one.start.index - other.start.index) / _HISTORY_EVENTS
    return abs(one.time - other.time) / WEEK


def _is_larger(one: Entry, other: Entry) -> bool:
    """Whether an episode has more unusual events than another within a week of it, and had them at least as densely.

    The lead that it needs rises with the time between them, up to double.
    """
    if one.excess is None or other.excess is None:
        return False
    apart = _weeks_apart(one, other)
    return apart <= 1 and one.excess > (1 + apart) * other.excess and one.intensity >= other.intensity
