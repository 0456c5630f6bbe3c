"""A change in words for someone who knows no statistics."""

from shiftwatch.connectors.wire.printable import shortened
from shiftwatch.core.live.findings import Alert, Finding, Moment
from shiftwatch.core.names import NameTable
from shiftwatch.core.results import Fit
from shiftwatch.monitor.wording.happenings import happening_words
from shiftwatch.monitor.wording.leagues import league_words
from shiftwatch.monitor.wording.networks import ROLES, network_words
from shiftwatch.monitor.wording.quantities import LONGEST_NAME, counted, duration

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


def summary(finding: Finding, before: Fit, after: Fit, names: NameTable) -> str:
    """Of a change in a model."""
    if not _of_edges(finding):
        return league_words(finding, names)
    old, new = ({name: estimate.value for name, estimate in fit.parameters.items()} for fit in (before, after))
    return network_words(finding, old, new, names)


def alert_words(alert: Alert, names: NameTable) -> str:
    if alert.verdict == "faded":
        return "Later events did not bear it out."
    if alert.happening and alert.watcher == "model" and not _of_edges(alert.finding):
        lasted = (
            duration(alert.happening.seconds)
            if alert.happening.seconds
            else f"for {counted(alert.happening.events, 'match')} of the league"
        )
        return f"That was real, but it has not gone on. It lasted {lasted}."
    if alert.happening:
        return happening_words(alert, alert.happening, names)
    words = summary(alert.finding, alert.before, alert.after, names)
    if not _of_edges(alert.finding):
        return words
    seconds = alert.now.seconds_since(Moment(alert.finding.position.index, alert.time))
    edges = counted(alert.now.index - alert.finding.position.index, "edge")
    return f"{words} Seen in {edges}{f' over {duration(seconds)}' if seconds else ''}."


def abandoned_words(signal: str, subject: str | None, signal_is_on: bool) -> str:
    """The summary of an alert that is closed although its end was not seen."""
    about = f" about {shortened(subject, LONGEST_NAME)}" if subject and signal == "account" else ""
    cause = "its detector failed or was upgraded" if signal_is_on else "that signal was turned off"
    return f"The {signal} alert{about} is closed because {cause}. What it reported may still be going on."


def _of_edges(finding: Finding) -> bool:
    return any(signal in ROLES or signal == "mix" for signal in finding.signals)
