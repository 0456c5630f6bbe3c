"""A change in words for someone who knows no statistics."""

from collections.abc import Sequence
from math import exp

from shiftwatch.connectors.wire.printable import shortened
from shiftwatch.core.attachment.degrees import SCENARIOS
from shiftwatch.core.names import NameTable
from shiftwatch.core.results import Driver, Fit

WITHDRAWN = {
    "faded": "Later events did not bear it out.",
    "reverted": "It was a short spike, and the stream is back to what it was.",
}
MEANINGS = {
    "delta": "Spread of attention",
    "delta_in": "Spread of attention",
    "delta_out": "Spread of activity",
    "alpha": "New to known accounts",
    "beta": "Known to known accounts",
    "gamma": "Known to new accounts",
    "xi": "New to new accounts",
    "rho": "New account to itself",
    "iota_in": "Tail index of in-degrees",
    "iota_out": "Tail index of out-degrees",
    "home_advantage": "Home advantage",
    "draw": "Chance of a draw",
}
_LONGEST_NAME, _MOST_TEAMS, _VISIBLE_SHARE = 60, 3, 0.04
_ROLES = {"delta": "target", "delta_in": "target", "delta_out": "source"}


def summary(
    signals: Sequence[str], drivers: Sequence[Driver], before: Fit, after: Fit, names: NameTable, mean_degree: float
) -> str:
    old, new = ({name: estimate.value for name, estimate in fit.parameters.items()} for fit in (before, after))
    named = [(shortened(names[driver.node], _LONGEST_NAME), driver) for driver in drivers]
    if not any(signal in _ROLES or signal == "mix" for signal in signals):
        # A later fit can take back what the alarm saw in home advantage or draws.
        shown = [s for s in signals if s == "strengths" or _moved_visibly(s, old, new)] or signals[:1]
        return " ".join(_teams(named, "draw" in old) if s == "strengths" else _league(s, old, new) for s in shown)
    # An account that took off says more than a parameter does, and can move the parameter either way.
    notable = [(name, driver) for name, driver in named if driver.notable]
    large = [(name, driver) for name, driver in notable if abs(driver.after - driver.before) >= _VISIBLE_SHARE]
    lead = next((pair for pair in large if pair[1].after > pair[1].before), large[0] if large else None)
    sentences = [_account(*lead)] if lead else []
    for signal in signals:
        if signal == "mix":
            visible = max(abs(new[name] - old[name]) for name in SCENARIOS) >= _VISIBLE_SHARE
            sentences += [_newcomers(old, new)] if visible or not sentences else []
        elif not (lead and lead[1].role == _ROLES[signal]):
            sentences.append(_concentration(signal, old[signal], new[signal], mean_degree))
    if notable and not lead:
        return f"{sentences[0]} {notable[0][0]} moved most, {_share(notable[0][1])}."
    return " ".join(sentences[:2])


def _percent(share: float) -> str:
    return f"{share:.1%}" if 0.0005 <= share < 0.01 else f"{share:.0%}"


def _moved(old: float, new: float) -> str:
    if _percent(old) == _percent(new):
        return f"from {old:.1%} to {new:.1%}"
    return f"from {_percent(old)} to {_percent(new)}"


def _share(driver: Driver) -> str:
    return f"{_moved(driver.before, driver.after)} of {'new edges' if driver.role == 'target' else 'edges sent'}"


def _account(name: str, driver: Driver) -> str:
    verdicts = {"target": ("Attention moved on", "Attention concentrated")}
    verdicts["source"] = ("A busy account eased off", "One account is flooding")
    return f"{verdicts[driver.role][driver.after > driver.before]}: {name} went {_share(driver)}."


def _concentration(signal: str, old: float, new: float, mean_degree: float) -> str:
    """A node is chosen by its degree with chance m / (m + δ), and otherwise at random."""
    moved = _moved(*(mean_degree / (mean_degree + delta + (signal == "delta")) for delta in (old, new)))
    if signal == "delta_out":
        verdict = "A few accounts are sending more" if new < old else "Activity spread over more accounts"
        return f"{verdict}: the share of edges that follows past activity went {moved}."
    verdict = "Attention concentrated" if new < old else "Attention spread out"
    return f"{verdict}: the share of edges drawn by popularity went {moved}."


def _newcomers(old: dict[str, float], new: dict[str, float]) -> str:
    senders = [shares["alpha"] + shares["xi"] + shares["rho"] for shares in (old, new)]
    receivers = [shares["gamma"] + shares["xi"] + shares["rho"] for shares in (old, new)]
    if abs(senders[1] - senders[0]) >= abs(receivers[1] - receivers[0]):
        verdict = "Newcomers surged" if senders[1] > senders[0] else "Fewer newcomers"
        return f"{verdict}: first-time accounts went {_moved(*senders)} of edges sent."
    verdict = (
        "New accounts are drawing attention" if receivers[1] > receivers[0] else "Attention turned to known accounts"
    )
    return f"{verdict}: accounts never seen before went {_moved(*receivers)} of edges received."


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
    return abs(new - old) >= _VISIBLE_SHARE


def _league(signal: str, before: dict[str, float], after: dict[str, float]) -> str:
    old, new = _chances(signal, before, after)
    if signal == "draw":
        return f"Draws became {'more common' if new > old else 'rarer'}: {_moved(old, new)} between equal teams."
    verdict = f"Home advantage {'grew' if new > old else 'faded'}"
    return f"{verdict}: between equal teams, the home side went {_moved(old, new)} of wins."
