"""The summaries of changes in the mixture of mechanisms."""

from shiftwatch.core.episodes.outputs import Alert
from shiftwatch.core.models.mixture.totals import Shares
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


def moved_most(before: Shares, after: Shares) -> tuple[str, str]:
    """The mechanism whose share rose most, and the one whose share fell most."""
    ranked = sorted(DESTINATIONS, key=lambda name: after[name].value - before[name].value)
    return ranked[-1], ranked[0]


def mechanism_words(before: Shares, after: Shares) -> str:
    """Describes a change in the shares."""
    risen, fallen = moved_most(before, after)
    more = f"go {DESTINATIONS[risen]}: {from_to(before[risen].value, after[risen].value)}."
    fewer = f"go {DESTINATIONS[fallen]}: {from_to(before[fallen].value, after[fallen].value)}."
    rise = after[risen].value - before[risen].value
    fall = before[fallen].value - after[fallen].value
    if fall - rise >= MIN_VISIBLE_MOVE:
        return f"Fewer edges {fewer} More {more}"
    return f"More edges {more} Fewer {fewer}" if fall >= MIN_VISIBLE_MOVE else f"More edges {more}"


def summary(alert: Alert, names: NameTable) -> str:
    before = alert.before.mechanisms
    after = alert.after.mechanisms
    risen = moved_most(before, after)[0]
    if alert.facts:
        lasted = edges_over(alert.facts.events, alert.facts.seconds)
        return f"The rise in edges {DESTINATIONS[risen]} was temporary, and is over. It lasted {lasted}."
    sentences = [mechanism_words(before, after)]
    senders = alert.finding.drivers
    if senders:
        part = sum(sender.after - sender.before for sender in senders) / (after[risen].value - before[risen].value)
        listed = ", ".join(display_name(names, sender.node) for sender in senders)
        sentences.append(f"{percent(min(part, 1.0))} of the rise came from {listed}.")
    start = Moment(alert.finding.position.index, alert.time)
    return f"{' '.join(sentences)} Seen in {edges_over(alert.now.index - start.index, alert.now.seconds_since(start))}."
