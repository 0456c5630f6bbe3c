"""The summaries of surges, collapses and silences."""

from dataclasses import replace

from shiftwatch.core.alert_kind import AlertKind
from shiftwatch.core.episodes.outputs import Alert, EpisodeFacts
from shiftwatch.core.native.name_table import NameTable
from shiftwatch.core.phrases import about, display_name, duration, edge_count, percent, with_duration
from shiftwatch.core.units import HOUR_SECONDS

_HEADLINES = {
    "surge": {
        "new": "Traffic is surging",
        "revised": "Traffic is still surging",
        "overtaken": "The surge has given way to a larger one",
        "ended": "The surge is over",
        "settled": "Traffic has stayed high, and that is now usual",
    },
    "collapse": {
        "new": "Traffic has collapsed",
        "revised": "Traffic is still down",
        "ended": "The collapse is over",
        "settled": "Traffic has stayed low, and that is now usual",
    },
}
_SILENCES = {
    "feed silence": {
        "new": "The feed has gone silent: no event has come for {length}, where about {usual} would be usual.",
        "ended": "The feed is back. It was silent for {length}.",
        "settled": "This alert is closed because its stream has expired. The feed was silent for at least {length}.",
    },
    "stream silence": {
        "new": "This stream has gone silent while others go on: no event has come for {length}, "
        "where about {usual} would be usual.",
        "ended": "This stream is back. It was silent for {length}.",
        "settled": "This stream is still silent, and has now expired.",
    },
}


def kind(alert: Alert) -> AlertKind:
    assert alert.facts
    return "silence" if alert.facts.kind in _SILENCES else "surge" if alert.facts.kind == "surge" else "collapse"


def summary(alert: Alert, names: NameTable) -> str:
    facts, lead, driver = alert.facts, alert.finding.lead, ""
    assert facts
    if facts.kind in _SILENCES:
        return _SILENCES[facts.kind][alert.verdict].format(
            length=duration(facts.seconds or 0), usual=about(facts.usual)
        )
    # A moving average understates the peak of a short surge.
    if facts.peak and facts.seconds and facts.peak * facts.seconds / HOUR_SECONDS < facts.events:
        facts = replace(facts, peak=None)
    headline, facts = with_duration(_HEADLINES[facts.kind][alert.wording], alert.verdict, facts)
    if lead and (lead.after > lead.before) == (facts.kind == "surge") and not alert.closes:
        does = f"{display_name(names, lead.node)} {'draws' if lead.role == 'target' else 'sends'}"
        driver = f" {does} {percent(lead.after)} of them, against {percent(lead.before)} before."
    return f"{headline}: {_volume(facts, alert.closes)}.{driver}"


def _volume(facts: EpisodeFacts, over: bool) -> str:
    """Describes an episode's edges against the usual number, and a surge's peak once it is `over`."""
    usual = f"about {about(facts.usual)}" if facts.usual >= 1 else "none"
    peak = f". At its peak it ran at {about(facts.peak)} an hour" if over and facts.peak else ""
    return f"{edge_count(facts, 'from')}, where {usual} would be usual{peak}"
