"""The watcher of single accounts at one end of the edges: one that takes off or floods, and one that falls silent."""

from collections.abc import Iterable, Iterator
from math import log

import numpy as np

from shiftwatch.core.detectors import rarity
from shiftwatch.core.detectors.account import heavy_hitters
from shiftwatch.core.detectors.account.episode import Episode
from shiftwatch.core.detectors.account.heavy_hitters import EVERY_SCALE, SCALES, SETS, SILENCE, SPANS, WAYS
from shiftwatch.core.detectors.edge_buffer import COLUMNS, DEFAULT_BUDGET, EdgeBuffer, Role
from shiftwatch.core.detectors.edge_evidence import edge_evidence
from shiftwatch.core.detectors.interface import Detector
from shiftwatch.core.detectors.outputs import Alert, Evidence, Segment, Verdict
from shiftwatch.core.detectors.signal import StreamContext
from shiftwatch.core.models.attachment.network import IN, OUT
from shiftwatch.core.native.arrays import Ints, State, columns_of, grown, table_of
from shiftwatch.core.results import Finding
from shiftwatch.core.units import DAY_SECONDS, NO_TIME

# Peaks are remembered for a month, or for so many edges if that is longer.
_MEMORY_SECONDS, _MEMORY_EDGES = 30 * DAY_SECONDS, 5_000_000
# Fewer senders than this are no crowd.
_CROWD = 10
# What has lasted a day, and so many of its spans, is the new usual.
_SETTLING_SPANS = 50
_MOST_OPEN = 32
# A growing episode is told of again once it is this many times rarer.
_RARER = 5
# Both ends are watched at several scales, and any of them could have given something as rare.
_CHANCES = 4


class AccountDetector(Detector):
    def __init__(self, role: Role, stream: StreamContext) -> None:
        self.buffer: EdgeBuffer = stream.buffer
        self.role, self.budget = role, stream.budget
        self.sets, self.slots = np.zeros(0, heavy_hitters.SET), np.zeros(0, heavy_hitters.SLOT)
        self.tally, self.peaks = np.zeros(1, heavy_hitters.TALLY), np.zeros(heavy_hitters.KINDS, rarity.PEAKS)
        self.tally["weights"], self.tally["time"] = 1.0, NO_TIME
        self.born: int | None = None
        self.episodes: list[Episode] = []

    def watch(self, start: int, end: int) -> Iterator[Alert | Segment]:
        buffer, sending = self.buffer, self.role == "source"
        self.born = start if self.born is None else self.born
        if len(self.sets) < SETS:
            sets = min(int(buffer.get(COLUMNS[self.role][0], start, end).max()) + 1, SETS)
            self.sets = grown(self.sets, sets)[:SETS]
            self.slots = grown(self.slots, len(self.sets) * WAYS)[: len(self.sets) * WAYS]
        rules = heavy_hitters.AlarmRules(
            sending, log(self.budget.events_per_alarm(DEFAULT_BUDGET)), self.born, self._memory
        )
        while start < end:
            until = min([end, *(episode.due(buffer) for episode in self.episodes)])
            own, other, times, degrees = (
                buffer.get(n, start, until) for n in (*COLUMNS[self.role], "times", "degrees")
            )
            degrees = np.ascontiguousarray(degrees[:, OUT if sending else IN])
            edges = heavy_hitters.Edges(own, other, degrees, times, start, start + buffer.head_start)
            start, node, scale = heavy_hitters.count(edges, self.sets, self.slots, self.tally, self.peaks, rules)
            for episode in [episode for episode in self.episodes if episode.due(buffer) == start]:
                yield from self._follow(episode, start)
            if node >= 0:
                yield from self._open(node, scale, start)

    def evidence(self, alert: Alert) -> Evidence | None:
        return edge_evidence(alert, self.buffer)

    def close_open_alerts(self, now: int) -> Iterable[Alert]:
        return [self._close(episode, "settled" if episode.silent else "ended", now) for episode in list(self.episodes)]

    def open_keys(self) -> Iterable[str]:
        return [episode.key for episode in self.episodes]

    def referenced_ids(self) -> Iterable[int]:
        return [episode.node for episode in self.episodes]

    def renumber(self, kept: Ints) -> None:
        self.sets, self.slots = heavy_hitters.renumbered(self.sets, self.slots, kept)
        owners = self.peaks["owner"]
        self.peaks["owner"] = np.where(np.isin(owners, kept), np.searchsorted(kept, owners), -1)
        for episode in self.episodes:
            episode.node = int(np.searchsorted(kept, episode.node))

    def save(self) -> State:
        tables = {name: columns_of(getattr(self, name)) for name in ("sets", "slots", "tally", "peaks")}
        return tables | {"born": self.born, "episodes": [episode.save() for episode in self.episodes]}

    def load(self, state: State) -> None:
        self.sets, self.slots = table_of(heavy_hitters.SET, state["sets"]), table_of(heavy_hitters.SLOT, state["slots"])
        self.tally, self.peaks = table_of(heavy_hitters.TALLY, state["tally"]), table_of(rarity.PEAKS, state["peaks"])
        self.born, self.episodes = state["born"], list(map(Episode.load, state["episodes"]))

    @property
    def _memory(self) -> int:
        return max(self.budget.events_in(_MEMORY_SECONDS) or 0, _MEMORY_EDGES)

    def _open(self, node: int, scale: int, now: int) -> Iterator[Alert]:
        self._mark(node, held=False)
        misjudged = now <= self.buffer.steady_from or self.buffer.forgotten(np.array([node]))[0]
        if misjudged or any(episode.node == node for episode in self.episodes):
            return
        if scale == SILENCE:
            last_seen = heavy_hitters.last_seen(self.sets, self.slots, self.tally[0], node, now)
            episode = Episode.silence(self.buffer, node, self.role, *last_seen, now)
        else:
            episode = Episode.rising(self.buffer, node, self.role, int(SPANS[scale]), now)
        alert = self._alert("new", episode, now)
        if alert.facts and alert.facts.kind == "take-off" and (alert.facts.parties or 0) < _CROWD:
            return
        if len(self.episodes) == _MOST_OPEN:
            yield self._close(self.episodes[0], "settled", now)
        self.episodes.append(episode)
        self._mark(node, held=True)
        yield alert

    def _follow(self, episode: Episode, now: int) -> Iterator[Alert]:
        longest = max(_SETTLING_SPANS * episode.span, self.budget.events_in(DAY_SECONDS) or 0)
        if episode.follow(self.buffer, now) is not None:
            yield self._close(episode, "ended", now)
        elif now - episode.position.index > longest:
            yield self._close(episode, "settled", now)
        elif not episode.silent and self._rarity(episode) >= _RARER * episode.told:
            yield self._alert("revised", episode, now)

    def _close(self, episode: Episode, verdict: Verdict, now: int) -> Alert:
        self.episodes.remove(episode)
        self._mark(episode.node, held=False)
        return self._alert(verdict, episode, now)

    def _mark(self, node: int, held: bool) -> None:
        if (row := heavy_hitters.slot_of(self.sets, node)) >= 0:
            self.slots[row]["muted"], self.slots[row]["held"] = EVERY_SCALE, held

    def _rarity(self, episode: Episode) -> float:
        """Against the history that there was when it was raised, so that merely lasting makes it no rarer."""
        history = min(episode.raised - (self.born or 0), self._memory)
        kinds, start = [SILENCE] if episode.silent else range(SCALES), episode.position.index
        least = heavy_hitters.LARGE_SHARE if episode.silent else log(self.budget.events_per_alarm(DEFAULT_BUDGET))
        periods = (rarity.period(self.peaks[kind], episode.node, start, history, least) for kind in kinds)
        return max(periods) / _CHANCES

    def _alert(self, verdict: Verdict, episode: Episode, now: int) -> Alert:
        buffer, position = self.buffer, episode.position
        facts, driver = episode.facts(buffer, now)
        episode.told = max(episode.told, self._rarity(episode))
        top = buffer.drivers(position.index, now, position.index - max(4 * (now - position.index), 2000))[1]
        finding = Finding(position, 0.0, ("account",), (driver,), top, subject=driver)
        times = buffer.time(position.low, now), buffer.time(position.high, now)
        key, how_rare = episode.key, self.budget.rarity(episode.told)
        fits = buffer.fits_around(position.index, now)
        return Alert(verdict, key, finding, episode.time, times, buffer.moment(now), *fits, how_rare, facts)
