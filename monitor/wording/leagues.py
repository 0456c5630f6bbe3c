"""A change in a league, in words."""

from math import exp

from shiftwatch.core.live.findings import VISIBLE, Finding
from shiftwatch.core.names import NameTable
from shiftwatch.core.results import Driver
from shiftwatch.monitor.wording.quantities import called, moved

_MOST_TEAMS = 3


def league_words(finding: Finding, old: dict[str, float], new: dict[str, float], names: NameTable) -> str:
    named, signals = [(called(names, driver.node), driver) for driver in finding.drivers], finding.signals
    # A later fit can take back what the alarm saw in home advantage or draws.
    shown = [s for s in signals if s == "strengths" or _moved_visibly(s, old, new)] or signals[:1]
    return " ".join(_teams(named, "draw" in old) if s == "strengths" else _league(s, old, new) for s in shown)


def _teams(named: list[tuple[str, Driver]], draws: bool) -> str:
    notable = [pair for pair in named if pair[1].notable]
    sentences = [] if len(notable) == 1 else ["The order changed."]
    for name, driver in (notable or named)[:_MOST_TEAMS]:
        matches = f"{driver.events:,} match{'es' * (driver.events != 1)}"
        result = f"{driver.after:.0%} of the points in {matches}" if draws else f"won {driver.after:.0%} of {matches}"
        verb = "rose" if driver.after > driver.before else "fell"
        sentences.append(f"{name} {verb}: {result}, where {driver.before:.0%} was expected.")
    return " ".join(sentences)


def _chances(signal: str, *fits: dict[str, float]) -> list[float]:
    """Between equal teams: of a draw, or that the home side wins."""
    values = [fit.get(signal, 0.0) for fit in fits]
    return values if signal == "draw" else [1 / (1 + exp(-advantage)) for advantage in values]


def _moved_visibly(signal: str, before: dict[str, float], after: dict[str, float]) -> bool:
    old, new = _chances(signal, before, after)
    return abs(new - old) >= VISIBLE


def _league(signal: str, before: dict[str, float], after: dict[str, float]) -> str:
    old, new = _chances(signal, before, after)
    if signal == "draw":
        return f"Draws became {'more common' if new > old else 'rarer'}: {moved(old, new)} between equal teams."
    verdict = f"Home advantage {'grew' if new > old else 'faded'}"
    return f"{verdict}: between equal teams, the home side went {moved(old, new)} of wins."
