"""The watchers that a stream has, and the order in which they take its events."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from shiftwatch.core.arrays import State
from shiftwatch.core.attachment.detector import EdgeDetector
from shiftwatch.core.attachment.ledger import EdgeLedger
from shiftwatch.core.comparison.detector import MatchDetector
from shiftwatch.core.comparison.ledger import MatchLedger
from shiftwatch.core.live.findings import Alert, Segment
from shiftwatch.core.live.ledger import Ledger
from shiftwatch.core.live.scan import DEFAULT_MIN_EFFECT, Scan
from shiftwatch.core.live.tracker import Tracker
from shiftwatch.core.live.watcher import Watcher
from shiftwatch.core.results import ModelName
from shiftwatch.core.search.dynamic import dplr
from shiftwatch.core.search.model import Search


@dataclass(frozen=True)
class Tuning:
    """What a user may say to the watchers."""

    budget: int | None = None
    min_effect: float = DEFAULT_MIN_EFFECT
    search: Search = dplr
    max_burst: int | None = None


@dataclass(frozen=True)
class Lineup:
    ledger: Callable[[Tuning], Ledger]
    scan: Callable[[Any, int, float, Search], Scan]
    default_budget: int
    others: dict[str, Callable[[Any, int], Watcher]]
    """By the name under which their state is stored. Each is made from the ledger and a budget."""


LINEUPS: dict[ModelName, Lineup] = {
    "tree": Lineup(lambda tuning: EdgeLedger(False, tuning.max_burst), EdgeDetector, 10_000_000, {}),
    "directed": Lineup(lambda tuning: EdgeLedger(True, tuning.max_burst), EdgeDetector, 10_000_000, {}),
    "bradley-terry": Lineup(lambda _: MatchLedger(), MatchDetector, 100_000, {}),
}


class Watchers:
    """One stream's ledger and watchers."""

    def __init__(self, model: ModelName, tuning: Tuning) -> None:
        lineup = LINEUPS[model]
        budget = tuning.budget or lineup.default_budget
        self.ledger = lineup.ledger(tuning)
        self.tracker = Tracker(self.ledger, lineup.scan(self.ledger, budget, tuning.min_effect, tuning.search))
        self.others = {name: make(self.ledger, budget) for name, make in lineup.others.items()}
        self.now = 0

    def advance(self) -> Iterator[Alert | Segment]:
        """Work through what the ledger has been given. The others keep step with whatever the tracker says."""
        for said in self.tracker.watch(self.now, self.ledger.end):
            yield from self._follow(said.now.index)
            yield self._shown(said) if isinstance(said, Segment) else said
        yield from self._follow(self.ledger.end)

    def open_segment(self) -> Segment:
        return self._shown(self.tracker.open_segment())

    def save(self) -> State:
        return {"ledger": self.ledger.save(), "watchers": {name: w.save() for name, w in self._all().items()}}

    def load(self, state: State) -> None:
        """A watcher that the state has nothing of goes through the ledger first, and what it finds there is old."""
        self.ledger.load(state["ledger"])
        self.now = self.ledger.end
        for name, watcher in self._all().items():
            if name in state["watchers"]:
                watcher.load(state["watchers"][name])
            elif self.now:
                list(watcher.watch(self.ledger.floor(self.now), self.now))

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
