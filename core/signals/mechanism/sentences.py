"""The summaries of changes in the mixture of mechanisms."""

from shiftwatch.core.episodes.outputs import Alert
from shiftwatch.core.native.name_table import NameTable
from shiftwatch.core.phrases import display_name, edges_over, from_to, percent
from shiftwatch.core.results import MIN_VISIBLE_MOVE
from shiftwatch.core.stream.moment import Moment

DESTINATIONS = {
    "new": "to accounts never seen before",
    "self": "to the sender's own account",
    "degree": "to accounts that have long been popular",
    "uniform": "to random accounts",
    "trending": "to what is trending",
    "repeat": "to the sender's earlier targets",
    "reply": "back to those who wrote to the sender",
}
"""Where each mechanism sends an edge."""


def moved_most(alert: Alert) -> tuple[str, str]:
    """The mechanism whose share rose most, and the one whose share fell most."""
    ranked = sorted(DESTINATIONS, key=lambda name: _move(alert, name))
    return ranked[-1], ranked[0]


def summary(alert: Alert, names: NameTable) -> str:
    risen, fallen = moved_most(alert)
    if alert.facts:
        lasted = edges_over(alert.facts.events, alert.facts.seconds)
        return f"The rise in edges {DESTINATIONS[risen]} was temporary, and is over. It lasted {lasted}."
    sentences = [f"More edges go {DESTINATIONS[risen]}: {from_to(*_shares(alert, risen))}."]
    if -_move(alert, fallen) >= MIN_VISIBLE_MOVE:
        sentences.append(f"Fewer go {DESTINATIONS[fallen]}: {from_to(*_shares(alert, fallen))}.")
    senders = alert.finding.drivers
    if senders:
        part = min(sum(sender.after - sender.before for sender in senders) / _move(alert, risen), 1.0)
        listed = ", ".join(display_name(names, sender.node) for sender in senders)
        sentences.append(f"{percent(part)} of the rise came from {listed}.")
    start = Moment(alert.finding.position.index, alert.time)
    return f"{' '.join(sentences)} Seen in {edges_over(alert.now.index - start.index, alert.now.seconds_since(start))}."


def _shares(alert: Alert, name: str) -> tuple[float, float]:
    return alert.before.mechanisms[name].value, alert.after.mechanisms[name].value


def _move(alert: Alert, name: str) -> float:
    before, after = _shares(alert, name)
    return after - before
