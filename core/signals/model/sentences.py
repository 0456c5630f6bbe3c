"""The summaries of changes in the way that a network grows."""

from shiftwatch.core.episodes.outputs import Alert
from shiftwatch.core.models.attachment.network import SCENARIOS
from shiftwatch.core.native.name_table import NameTable
from shiftwatch.core.phrases import counted, display_name, edges_over, from_to
from shiftwatch.core.results import MIN_VISIBLE_MOVE, Driver, Finding, Fit, Spread
from shiftwatch.core.stream.moment import Moment

ROLES = {"delta": "target", "delta_in": "target", "delta_out": "source"}
"""The end of the edges that each attachment parameter governs."""
_MEASURES = {
    "delta": "the spread of attention",
    "delta_in": "the spread of attention",
    "delta_out": "the spread of activity",
    "mix": "the share of newcomers",
}
"""What each part of the model measures."""
_MAX_SENTENCES = 2
"""The most sentences that describe one change."""


def summary(alert: Alert, names: NameTable) -> str:
    if alert.verdict == "withdrawn":
        return f"Later events did not bear out the change in {_subject(alert, names)}."
    if alert.facts:
        lasted = edges_over(alert.facts.events, alert.facts.seconds)
        return f"The change in {_subject(alert, names)} was temporary, and is over. It lasted {lasted}."
    start = Moment(alert.finding.position.index, alert.time)
    seen = edges_over(alert.now.index - start.index, alert.now.seconds_since(start))
    return f"{network_words(alert.finding, alert.before, alert.after, names)} Seen in {seen}."


def _subject(alert: Alert, names: NameTable) -> str:
    driver = alert.finding.sole_driver
    return f"the share of {display_name(names, driver.node)}" if driver else _MEASURES[alert.finding.signals[0]]


def network_words(finding: Finding, before: Fit, after: Fit, names: NameTable) -> str:
    """Describes a change in an edge model."""
    old = {name: estimate.value for name, estimate in before.parameters.items()}
    new = {name: estimate.value for name, estimate in after.parameters.items()}
    # An account that took off comes first: it explains more than a parameter, and can move one either way.
    lead = finding.lead
    spreads = {spread.signal: spread for spread in finding.spreads}
    sentences = [_account(display_name(names, lead.node), lead)] if lead else []
    for signal in finding.signals:
        if signal == "mix":
            visible = max(abs(new[name] - old[name]) for name in SCENARIOS) >= MIN_VISIBLE_MOVE
            sentences += [_newcomers(old, new)] if visible or not sentences else []
        elif signal in spreads and not (lead and lead.role == ROLES[signal]):
            move = abs(spreads[signal].after - spreads[signal].before)
            sentences += (
                [_concentration(spreads[signal])] if move >= MIN_VISIBLE_MOVE or (move and not sentences) else []
            )
    if finding.drivers and not lead:
        mover = finding.drivers[0]
        sentences = [*sentences[:1], f"{display_name(names, mover.node)} moved most, {_share(mover)}."]
    if not sentences:
        name = finding.signals[0]
        return f"{_MEASURES[name].capitalize()} changed: {name} went from {old[name]:.3g} to {new[name]:.3g}."
    return " ".join(sentences[:_MAX_SENTENCES])


def _share(driver: Driver) -> str:
    return f"{from_to(driver.before, driver.after)} of {'new edges' if driver.role == 'target' else 'edges sent'}"


def _account(name: str, driver: Driver) -> str:
    headlines = {"target": ("Attention moved on", "Attention concentrated")}
    headlines["source"] = ("A busy account eased off", "One account is sending more")
    return f"{headlines[driver.role][driver.after > driver.before]}: {name} went {_share(driver)}."


def _concentration(spread: Spread) -> str:
    rose = spread.after > spread.before
    shares = from_to(spread.before, spread.after)
    edges = "an edge" if spread.degree == 1 else f"{counted(spread.degree, 'edge')} or more"
    if ROLES[spread.signal] == "source":
        headline = "Busy accounts are sending more" if rose else "Activity spread over more accounts"
        return f"{headline}: those that had already sent {edges} went {shares} of edges sent."
    headline = "Attention concentrated" if rose else "Attention spread out"
    return f"{headline}: accounts that already had {edges} went {shares} of new edges."


def _newcomers(old: dict[str, float], new: dict[str, float]) -> str:
    senders = [shares["alpha"] + shares["xi"] + shares["rho"] for shares in (old, new)]
    receivers = [shares["gamma"] + shares["xi"] + shares["rho"] for shares in (old, new)]
    if abs(senders[1] - senders[0]) >= abs(receivers[1] - receivers[0]):
        headline = "Newcomers surged" if senders[1] > senders[0] else "Fewer newcomers"
        return f"{headline}: first-time accounts went {from_to(*senders)} of edges sent."
    rose = receivers[1] > receivers[0]
    headline = "New accounts are drawing attention" if rose else "Attention turned to known accounts"
    return f"{headline}: accounts never seen before went {from_to(*receivers)} of edges received."
