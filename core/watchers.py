"""The watchers that a stream has, and the order in which they take its events."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from shiftwatch.core.arrays import Flags, Ints, State
from shiftwatch.core.attachment.detector import EdgeDetector
from shiftwatch.core.attachment.ledger import EdgeLedger
from shiftwatch.core.attachment.scan import SILENT as SILENT_EDGES
from shiftwatch.core.comparison.detector import MatchDetector
from shiftwatch.core.comparison.ledger import MatchLedger
from shiftwatch.core.comparison.scan import SILENT as SILENT_MATCHES
from shiftwatch.core.live.allowance import Allowance, Span
from shiftwatch.core.live.findings import Alert, Segment
from shiftwatch.core.live.ledger import NEVER, Ledger
from shiftwatch.core.live.scan import DEFAULT_MIN_EFFECT, Scan
from shiftwatch.core.live.tracker import Tracker
from shiftwatch.core.live.watcher import Watcher
from shiftwatch.core.ratings.exhibits import league_exhibit
from shiftwatch.core.ratings.watcher import Ratings
from shiftwatch.core.results import DAY, YEAR, ModelName
from shiftwatch.core.search.dynamic import dplr
from shiftwatch.core.search.model import Search
from shiftwatch.core.traffic.accounts import Accounts
from shiftwatch.core.traffic.exhibits import edge_exhibit
from shiftwatch.core.traffic.shares import LEARNING
from shiftwatch.core.traffic.timeline import Timeline
from shiftwatch.core.traffic.volume import Volume

SIGNALS = ("model", "account", "volume")
Maker = Callable[[Any, Allowance, Collection[str]], Watcher | None]
"""From the ledger, the allowance and the signals that are wanted."""


@dataclass(frozen=True)
class Tuning:
    """What a user may say to the watchers."""

    budget: Span = field(default_factory=Span)
    min_effect: float = DEFAULT_MIN_EFFECT
    search: Search = dplr
    max_burst: int | None = None
    signals: Collection[str] = SIGNALS


@dataclass(frozen=True)
class Lineup:
    ledger: Callable[[Tuning], Ledger]
    scan: Callable[[Any, Allowance, float, Search], Scan]
    cycle: float
    """Seconds enough to hold the stream's busy times and its quiet ones."""
    others: dict[str, Maker]
    """By the name under which each one's state is stored."""
    silent: int
    """No watcher can say anything about so few events."""
    learning: int
    """Nor can the others about so many. They are made only then, which keeps a small stream small."""


def _given(signal: str, make: Callable[[Any, Allowance], Watcher]) -> Maker:
    return lambda ledger, allowance, signals: make(ledger, allowance) if signal in signals else None


_TREE: dict[str, Maker] = {
    "targets": _given("account", partial(Accounts, "target")),
    "volume": _given("volume", Volume),
    "timeline": lambda ledger, _, __: Timeline(ledger),
}
_DIRECTED = _TREE | {"sources": _given("account", partial(Accounts, "source"))}
_LEAGUE: dict[str, Maker] = {
    "ratings": lambda ledger, allowance, signals: Ratings(ledger, allowance, "model" in signals)
}
LINEUPS: dict[ModelName, Lineup] = {
    "tree": Lineup(
        lambda tuning: EdgeLedger(False, tuning.max_burst), EdgeDetector, 28 * DAY, _TREE, SILENT_EDGES, LEARNING - 1
    ),
    "directed": Lineup(
        lambda tuning: EdgeLedger(True, tuning.max_burst), EdgeDetector, 28 * DAY, _DIRECTED, SILENT_EDGES, LEARNING - 1
    ),
    "bradley-terry": Lineup(lambda _: MatchLedger(), MatchDetector, 4 * YEAR, _LEAGUE, SILENT_MATCHES, 0),
}


class Watchers:
    """One stream's ledger and watchers."""

    def __init__(self, model: ModelName, tuning: Tuning) -> None:
        self._lineup = lineup = LINEUPS[model]
        self.ledger = ledger = lineup.ledger(tuning)
        self.allowance = allowance = Allowance(ledger, tuning.budget, lineup.cycle)
        scan = lineup.scan(ledger, allowance, tuning.min_effect, tuning.search)
        self.tracker = Tracker(ledger, scan, allowance, raising="model" in tuning.signals)
        self.others: dict[str, Watcher] = {}
        self.now, self._signals = 0, tuning.signals
        if not lineup.learning:
            self._join({})

    def advance(self) -> Iterator[Alert | Segment]:
        """Work through what the ledger has been given. The others keep step with whatever the tracker says."""
        while self.now < self.ledger.end:
            joining = self._lineup.learning if self.now < self._lineup.learning else NEVER
            until = min(self.ledger.end, self.allowance.due, joining)
            for said in self.tracker.watch(self.now, until):
                yield from self._follow(said.now.index)
                yield self._shown(said) if isinstance(said, Segment) else self._heard(said)
            yield from self._follow(until)
            if until == self.allowance.due:
                self.allowance.update(until)
            if until == joining:
                self._join({})

    @property
    def ratings(self) -> Ratings | None:
        return watcher if isinstance(watcher := self.others.get("ratings"), Ratings) else None

    def correct(self, place: int, outcome: int, margin: float) -> None:
        """A match in the ledger had another result. Fits see that from now on, and the ratings allow for it."""
        outcomes, margins = (self.ledger.get(name, place, place + 1) for name in ("outcomes", "margins"))
        if self.ratings:
            self.ratings.correct(place, (int(outcomes[0]), float(margins[0])), (outcome, margin))
        outcomes[0], margins[0] = outcome, margin

    def open_segment(self) -> Segment:
        return self._shown(self.tracker.open_segment())

    def forget(self, gone: Flags, steady: bool) -> None:
        """Unless it is `steady`, many who will seem new have only been forgotten."""
        self.ledger.gone = gone
        self.ledger.steady_from = min(self.ledger.steady_from, self.now) if steady else NEVER

    def needed(self) -> Ints:
        """The ids that are remembered, or may yet be spoken of."""
        needed = ~self.ledger.gone
        needed[self.ledger.parties()] = True
        needed[[node for watcher in self._all().values() for node in watcher.named()]] = True
        return np.flatnonzero(needed)

    def renumber(self, kept: Ints) -> None:
        self.ledger.renumber(kept)
        for watcher in self._all().values():
            watcher.renumber(kept)

    def conclude(self) -> list[Alert]:
        return [self._exhibited(alert) for watcher in self._all().values() for alert in watcher.conclude(self.now)]

    def save(self) -> State:
        return {
            "ledger": self.ledger.save(),
            "allowance": self.allowance.save(),
            "watchers": {name: w.save() for name, w in self._all().items()},
        }

    def load(self, state: State) -> None:
        self.ledger.load(state["ledger"])
        self.now = self.ledger.end
        if "allowance" in state:
            self.allowance.load(state["allowance"])
        else:
            self.allowance.update(self.now)
        self.tracker.load(state["watchers"]["model"])
        if self.now >= self._lineup.learning:
            self._join(state["watchers"])

    def _join(self, saved: State) -> None:
        """A watcher of which nothing was saved goes through the ledger first, and what it finds there is old."""
        made = {name: make(self.ledger, self.allowance, self._signals) for name, make in self._lineup.others.items()}
        self.others = {name: watcher for name, watcher in made.items() if watcher}
        for name, watcher in self.others.items():
            if name in saved:
                watcher.load(saved[name])
            elif self.now:
                self._catch_up(watcher)

    def _catch_up(self, watcher: Watcher) -> None:
        start, alert = self.ledger.floor(self.now), self.tracker.last_alert()
        if alert and start < alert.now.index:
            list(watcher.watch(start, alert.now.index))
            watcher.hear(alert)
            start = alert.now.index
        if start < self.now:
            list(watcher.watch(start, self.now))

    def _all(self) -> dict[str, Watcher]:
        return {"model": self.tracker, **self.others}

    def _follow(self, until: int) -> list[Alert | Segment]:
        start, self.now = self.now, until
        # Each is exhibited as it is said, while its watcher stands at that event.
        found = (said for watcher in self.others.values() if start < until for said in watcher.watch(start, until))
        shown = [self._exhibited(said) if isinstance(said, Alert) else said for said in found]
        return sorted(shown, key=lambda said: said.now.index)

    def _shown(self, segment: Segment) -> Segment:
        for watcher in self._all().values():
            segment = watcher.show(segment)
        return segment

    def _heard(self, alert: Alert) -> Alert:
        for watcher in self.others.values():
            alert = watcher.hear(alert)
        return self._exhibited(alert)

    def _exhibited(self, alert: Alert) -> Alert:
        """Volume makes its own, from what is usual at that moment."""
        if alert.watcher == "volume" or alert.finding.position.index >= alert.now.index:
            return alert
        return replace(
            alert, exhibit=league_exhibit(alert, self.ratings) if self.ratings else edge_exhibit(alert, self.ledger)
        )
