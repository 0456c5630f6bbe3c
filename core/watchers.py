"""The watchers that a stream has, and the order in which they take its events."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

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
from shiftwatch.core.live.periodic import PeriodicSegments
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
Result = TypeVar("Result")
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
DETECTORS = ("model", *_DIRECTED, *_LEAGUE)


def _reraise(name: str, error: Exception) -> None:
    raise error


class Watchers:
    """One stream's ledger and watchers.

    A watcher that raises an exception is dropped, and the others go on. Nothing of it is saved, so it joins afresh
    when the stream is next loaded.
    """

    def __init__(
        self, model: ModelName, tuning: Tuning, on_failure: Callable[[str, Exception], None] = _reraise
    ) -> None:
        """`on_failure` is given the name of a watcher that is dropped, and its exception."""
        self._lineup = lineup = LINEUPS[model]
        self.ledger = ledger = lineup.ledger(tuning)
        self.allowance = allowance = Allowance(ledger, tuning.budget, lineup.cycle)
        scan = lineup.scan(ledger, allowance, tuning.min_effect, tuning.search)
        self._pace = scan.pace
        self.tracker: Tracker | PeriodicSegments = Tracker(ledger, scan, allowance, raising="model" in tuning.signals)
        self.others: dict[str, Watcher] = {}
        self.failures: dict[str, str] = {}
        """The error of each watcher that was dropped, by its name."""
        self.now, self._signals, self._on_failure = 0, tuning.signals, on_failure
        if not lineup.learning:
            self._join({})

    def advance(self) -> Iterator[Alert | Segment]:
        """Work through what the ledger has been given. The others keep step with whatever the tracker says."""
        while self.now < self.ledger.end:
            joining = self._lineup.learning if self.now < self._lineup.learning else NEVER
            until, tracker = min(self.ledger.end, self.allowance.due, joining), None
            # A tracker that fails on the way hands over to its stand-in.
            while tracker is not self.tracker:
                tracker = self.tracker
                for said in self._run("model", tracker, self.now, until):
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
            with self._guard("ratings"):
                self.ratings.correct(place, (int(outcomes[0]), float(margins[0])), (outcome, margin))
        outcomes[0], margins[0] = outcome, margin

    def open_segment(self) -> Segment:
        with self._guard("model"):
            return self._shown(self.tracker.open_segment())
        return self._shown(self.tracker.open_segment())

    def open_keys(self) -> set[str]:
        """The keys of the alerts that some watcher will end."""
        return {key for keys in self._each(lambda watcher: watcher.open_keys()).values() for key in keys}

    def forget(self, gone: Flags, steady: bool) -> None:
        """Unless it is `steady`, many who will seem new have only been forgotten."""
        self.ledger.gone = gone
        self.ledger.steady_from = min(self.ledger.steady_from, self.now) if steady else NEVER

    def needed(self) -> Ints:
        """The ids that are remembered, or may yet be spoken of."""
        needed = ~self.ledger.gone
        needed[self.ledger.parties()] = True
        needed[[node for nodes in self._each(lambda watcher: watcher.named()).values() for node in nodes]] = True
        return np.flatnonzero(needed)

    def renumber(self, kept: Ints) -> None:
        self.ledger.renumber(kept)
        self._each(lambda watcher: watcher.renumber(kept))

    def conclude(self) -> list[Alert]:
        endings = self._each(lambda watcher: watcher.conclude(self.now))
        return [self._exhibited(replace(alert, detector=name)) for name, own in endings.items() for alert in own]

    def fail(self, name: str, error: Exception) -> None:
        """Drops a watcher because of an error in it, or in what it said."""
        if name in self.failures:
            return
        self.failures = self.failures | {name: f"{type(error).__name__}: {error}"}
        self.others = {other: watcher for other, watcher in self.others.items() if other != name}
        if name == "model":
            self.tracker = PeriodicSegments(self.ledger, self._pace, self.tracker.start, self.now)
        self._on_failure(name, error)

    def save(self) -> State:
        saved = self._each(lambda watcher: watcher.save())
        return {"ledger": self.ledger.save(), "allowance": self.allowance.save(), "watchers": saved}

    def load(self, state: State) -> None:
        self.ledger.load(state["ledger"])
        self.now = self.ledger.end
        if "allowance" in state:
            self.allowance.load(state["allowance"])
        else:
            self.allowance.update(self.now)
        self._resume("model", self.tracker, state["watchers"])
        if self.now >= self._lineup.learning:
            self._join(state["watchers"])

    @contextmanager
    def _guard(self, name: str) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:
            self.fail(name, error)

    def _running(self) -> dict[str, Watcher]:
        return dict(self.others) if "model" in self.failures else {"model": self.tracker, **self.others}

    def _each(self, call: Callable[[Watcher], Result]) -> dict[str, Result]:
        """What a call returns for each watcher that does not fail in it."""
        results = {}
        for name, watcher in self._running().items():
            with self._guard(name):
                results[name] = call(watcher)
        return results

    def _run(self, name: str, watcher: Watcher, start: int, end: int) -> Iterator[Alert | Segment]:
        """What a watcher says of these events, up to where it is dropped."""
        with self._guard(name):
            for said in watcher.watch(start, end):
                yield replace(said, detector=name) if isinstance(said, Alert) else said
                if watcher is not self.tracker and name in self.failures:
                    return

    def _join(self, saved: State) -> None:
        self.others = {}
        for name, make in self._lineup.others.items():
            with self._guard(name):
                if watcher := make(self.ledger, self.allowance, self._signals):
                    self.others[name] = watcher
                    self._resume(name, watcher, saved)

    def _resume(self, name: str, watcher: Watcher, saved: State) -> None:
        with self._guard(name):
            if name in saved:
                watcher.load(saved[name])
            elif self.now:
                self._catch_up(watcher)

    def _catch_up(self, watcher: Watcher) -> None:
        """Takes a new watcher through the ledger. What it finds there is old, and is not raised."""
        start = self.ledger.floor(self.now)
        alert = self.tracker.last_alert() if isinstance(self.tracker, Tracker) else None
        if alert and start < alert.finding.position.index:
            list(watcher.watch(start, alert.now.index))
            watcher.hear(alert)
            start = alert.now.index
        if start < self.now:
            list(watcher.watch(start, self.now))

    def _follow(self, until: int) -> list[Alert | Segment]:
        start, self.now = self.now, until
        if start == until:
            return []
        # Each is exhibited as it is said, while its watcher stands at that event.
        found = (said for name, watcher in self.others.items() for said in self._run(name, watcher, start, until))
        shown = [self._exhibited(said) if isinstance(said, Alert) else said for said in found]
        return sorted(shown, key=lambda said: said.now.index)

    def _shown(self, segment: Segment) -> Segment:
        for name, watcher in self._running().items():
            with self._guard(name):
                segment = watcher.show(segment)
        return segment

    def _heard(self, alert: Alert) -> Alert:
        for name, watcher in self.others.items():
            with self._guard(name):
                alert = watcher.hear(alert)
        return self._exhibited(alert)

    def _exhibited(self, alert: Alert) -> Alert:
        """Volume makes its own, from what is usual at that moment."""
        if alert.watcher == "volume" or alert.finding.position.index >= alert.now.index:
            return alert
        with self._guard(alert.detector):
            if isinstance(self.ledger, EdgeLedger):
                return replace(alert, exhibit=edge_exhibit(alert, self.ledger))
            if self.ratings:
                return replace(alert, exhibit=league_exhibit(alert, self.ratings))
        return alert
