"""The watchers that a stream has, and the order in which they take its events."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from shiftwatch.core.arrays import State
from shiftwatch.core.attachment.detector import EdgeDetector
from shiftwatch.core.attachment.ledger import EdgeLedger
from shiftwatch.core.comparison.detector import MatchDetector
from shiftwatch.core.comparison.ledger import MatchLedger
from shiftwatch.core.live.allowance import Allowance, Span
from shiftwatch.core.live.findings import Alert, Segment
from shiftwatch.core.live.ledger import Ledger
from shiftwatch.core.live.scan import DEFAULT_MIN_EFFECT, Scan
from shiftwatch.core.live.tracker import Tracker
from shiftwatch.core.live.watcher import Watcher
from shiftwatch.core.ratings.watcher import Ratings
from shiftwatch.core.results import DAY, YEAR, ModelName
from shiftwatch.core.search.dynamic import dplr
from shiftwatch.core.search.model import Search
from shiftwatch.core.traffic.accounts import Accounts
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


def _given(signal: str, make: Callable[[Any, Allowance], Watcher]) -> Maker:
    return lambda ledger, allowance, signals: make(ledger, allowance) if signal in signals else None


_TREE = {"targets": _given("account", partial(Accounts, "target")), "volume": _given("volume", Volume)}
_DIRECTED = _TREE | {"sources": _given("account", partial(Accounts, "source"))}
_LEAGUE: dict[str, Maker] = {
    "ratings": lambda ledger, allowance, signals: Ratings(ledger, allowance, "model" in signals)
}
LINEUPS: dict[ModelName, Lineup] = {
    "tree": Lineup(lambda tuning: EdgeLedger(False, tuning.max_burst), EdgeDetector, 28 * DAY, _TREE),
    "directed": Lineup(lambda tuning: EdgeLedger(True, tuning.max_burst), EdgeDetector, 28 * DAY, _DIRECTED),
    "bradley-terry": Lineup(lambda _: MatchLedger(), MatchDetector, 4 * YEAR, _LEAGUE),
}


class Watchers:
    """One stream's ledger and watchers."""

    def __init__(self, model: ModelName, tuning: Tuning) -> None:
        lineup = LINEUPS[model]
        self.ledger = ledger = lineup.ledger(tuning)
        self.allowance = allowance = Allowance(ledger, tuning.budget, lineup.cycle)
        scan = lineup.scan(ledger, allowance, tuning.min_effect, tuning.search)
        self.tracker = Tracker(ledger, scan, allowance, raising="model" in tuning.signals)
        made = {name: make(ledger, allowance, tuning.signals) for name, make in lineup.others.items()}
        self.others = {name: watcher for name, watcher in made.items() if watcher}
        self.now = 0

    def advance(self) -> Iterator[Alert | Segment]:
        """Work through what the ledger has been given. The others keep step with whatever the tracker says."""
        while self.now < self.ledger.end:
            until = min(self.ledger.end, self.allowance.due)
            for said in self.tracker.watch(self.now, until):
                yield from self._follow(said.now.index)
                yield self._shown(said) if isinstance(said, Segment) else self._heard(said)
            yield from self._follow(until)
            if until == self.allowance.due:
                self.allowance.update(until)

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

    def save(self) -> State:
        return {
            "ledger": self.ledger.save(),
            "allowance": self.allowance.save(),
            "watchers": {name: w.save() for name, w in self._all().items()},
        }

    def load(self, state: State) -> None:
        """A watcher that the state has nothing of goes through the ledger first, and what it finds there is old."""
        self.ledger.load(state["ledger"])
        self.now = self.ledger.end
        if "allowance" in state:
            self.allowance.load(state["allowance"])
        else:
            self.allowance.update(self.now)
        for name, watcher in self._all().items():
            if name in state["watchers"]:
                watcher.load(state["watchers"][name])
            elif self.now:
                self._catch_up(watcher)

    def _catch_up(self, watcher: Watcher) -> None:
        start = self.ledger.floor(self.now)
        if (alert := self.tracker.last_alert()) and start < alert.now.index:
            list(watcher.watch(start, start := alert.now.index))
            watcher.hear(alert)
        if start < self.now:
            list(watcher.watch(start, self.now))

    def _all(self) -> dict[str, Watcher]:
        return {"model": self.tracker, **self.others}

    def _follow(self, until: int) -> list[Alert | Segment]:
        start, self.now = self.now, until
        found = [said for watcher in self.others.values() if start < until for said in watcher.watch(start, until)]
        return sorted(found, key=lambda said: said.now.index)

    def _shown(self, segment: Segment) -> Segment:
        for watcher in self._all().values():
            segment = watcher.show(segment)
        return segment

    def _heard(self, alert: Alert) -> Alert:
        for watcher in self.others.values():
            alert = watcher.hear(alert)
        return alert
