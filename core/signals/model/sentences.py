"""The summaries of model alerts, for a reader who knows no statistics."""

from shiftwatch.core.alert_kind import AlertKind
from shiftwatch.core.episodes.outputs import Alert
from shiftwatch.core.native.name_table import NameTable
from shiftwatch.core.phrases import counted, display_name, duration
from shiftwatch.core.results import Finding, Fit
from shiftwatch.core.signals.league.sentences import league_words
from shiftwatch.core.signals.model.edge_sentences import ROLES, network_words
from shiftwatch.core.stream.moment import Moment

_SUBJECTS = {
    "delta": "the spread of attention",
    "delta_in": "the spread of attention",
    "delta_out": "the spread of activity",
    "mix": "the share of newcomers",
    "strengths": "the order of the teams",
    "home_advantage": "home advantage",
    "draw": "the share of draws",
}
"""What each part of a model measures."""


def kind(alert: Alert) -> AlertKind:
    driver = alert.finding.sole_driver
    return "shift" if not driver else "rise" if driver.after > driver.before else "fall"


def change_summary(finding: Finding, before: Fit, after: Fit, names: NameTable) -> str:
    """Describes a change in the model of edges or of matches."""
    if not _is_about_edges(finding):
        return league_words(finding, names)
    old, new = ({name: estimate.value for name, estimate in fit.parameters.items()} for fit in (before, after))
    return network_words(finding, old, new, names)


def summary(alert: Alert, names: NameTable) -> str:
    if alert.verdict == "withdrawn":
        return f"Later events did not bear out the change in {_subject(alert.finding, names)}."
    if facts := alert.facts:
        if _is_about_edges(alert.finding):
            lasted = counted(facts.events, "edge") + (f" over {duration(facts.seconds)}" if facts.seconds else "")
            return f"The change in {_subject(alert.finding, names)} was temporary, and is over. It lasted {lasted}."
        lasted = duration(facts.seconds) if facts.seconds else f"for {counted(facts.events, 'match')} of the league"
        return f"The change in {_subject(alert.finding, names)} was real, but it has not gone on. It lasted {lasted}."
    words = change_summary(alert.finding, alert.before, alert.after, names)
    if not _is_about_edges(alert.finding):
        return words
    seconds = alert.now.seconds_since(Moment(alert.finding.position.index, alert.time))
    edges = counted(alert.now.index - alert.finding.position.index, "edge")
    return f"{words} Seen in {edges}{f' over {duration(seconds)}' if seconds else ''}."


def _subject(finding: Finding, names: NameTable) -> str:
    if not (driver := finding.sole_driver):
        return _SUBJECTS[finding.signals[0]]
    return f"the {'results' if driver.role == 'team' else 'share'} of {display_name(names, driver.node)}"


def _is_about_edges(finding: Finding) -> bool:
    return any(signal in ROLES or signal == "mix" for signal in finding.signals)
