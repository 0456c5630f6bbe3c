"""The summaries of surges, collapses and silences."""

from dataclasses import replace

from shiftwatch.core.episodes.outputs import Alert, EpisodeFacts
from shiftwatch.core.episodes.wording import edge_count, with_duration
from shiftwatch.core.native.name_table import NameTable
from shiftwatch.core.phrases import about, display_name, duration, percent
from shiftwatch.core.results import MIN_VISIBLE_MOVE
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
    "feed": {
        "new": "The feed has gone silent: no event has come for {length}, where about {usual} would be usual.",
        "revised": "The feed is still silent: no event has come for {length}, where about {usual} would be usual.",
        "ended": "The feed is back. It was silent for {length}.",
        "settled": "This alert is closed because its stream has expired. The feed was silent for at least {length}.",
    },
    "stream": {
        "new": "This stream has gone silent while others go on: no event has come for {length}, "
        "where about {usual} would be usual.",
        "revised": "This stream is still silent: no event has come for {length}, where about {usual} would be usual.",
        "ended": "This stream is back. It was silent for {length}.",
        "settled": "This stream is still silent, and has now expired.",
    },
}


def summary(alert: Alert, names: NameTable) -> str:
    facts = alert.facts
    assert facts
    if alert.kind == "silence":
        words = _SILENCES["feed" if facts.details["whole_source"] else "stream"][alert.verdict]
        return words.format(length=duration(facts.seconds or 0), usual=about(facts.usual))
    # A moving average understates the peak of a short surge.
    if facts.peak and facts.seconds and facts.peak * facts.seconds / HOUR_SECONDS < facts.events:
        facts = replace(facts, peak=None)
    headline, facts = with_duration(_HEADLINES[alert.kind][alert.verdict], alert.verdict, facts)
    return f"{headline}: {_volume(facts, alert.closes)}.{_cause(alert, names)}"


def _volume(facts: EpisodeFacts, over: bool) -> str:
    """Describes an episode's edges against the usual number, and a surge's peak once it is `over`."""
    usual = f"about {about(facts.usual)}" if facts.usual >= 1 else "none"
    peak = f". At its peak it ran at {about(facts.peak)} an hour" if over and facts.peak else ""
    return f"{edge_count(facts, 'from')}, where {usual} would {'have been' if over else 'be'} usual{peak}"


def _cause(alert: Alert, names: NameTable) -> str:
    """Names the account whose share moved with the volume. If a surge has none, names the one that got most of it."""
    finding = alert.finding
    is_surge = alert.kind == "surge"
    lead = finding.lead
    draws = "drew" if alert.closes else "draws"
    if lead and (lead.after > lead.before) == is_surge:
        verb = draws if lead.role == "target" else "sent" if alert.closes else "sends"
        shares = f"{percent(lead.after)} of them, against {percent(lead.before)} before"
        return f" {display_name(names, lead.node)} {verb} {shares}."
    top = next((account for account in finding.top_accounts if account.role == "target"), None)
    if not (is_surge and top and top.after >= MIN_VISIBLE_MOVE):
        return " No one account drove it." if is_surge and alert.closes and finding.top_accounts else ""
    return f" {display_name(names, top.node)} {draws} the most, {percent(top.after)} of them."
