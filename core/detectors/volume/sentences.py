"""The summaries of surges and collapses."""

from shiftwatch.core.detectors.outputs import Alert, EpisodeFacts
from shiftwatch.core.detectors.phrases import about, display_name, edge_count, percent, with_duration
from shiftwatch.core.native.name_table import NameTable

_HEADLINES = {
    "rush": {
        "new": "Traffic is surging",
        "ended": "The rush is over",
        "settled": "Traffic has stayed high, and that is now usual",
    },
    "collapse": {
        "new": "Traffic has collapsed",
        "ended": "The collapse is over",
        "settled": "Traffic has stayed low, and that is now usual",
    },
}


def summary(alert: Alert, names: NameTable) -> str:
    facts, lead, driver = alert.facts, alert.finding.lead, ""
    assert facts
    headline, facts = with_duration(_HEADLINES[facts.kind][alert.verdict], alert.verdict, facts)
    if lead and (lead.after > lead.before) == (facts.kind == "rush") and not alert.closes:
        does = f"{display_name(names, lead.node)} {'draws' if lead.role == 'target' else 'sends'}"
        driver = f" {does} {percent(lead.after)} of them, against {percent(lead.before)} before."
    return f"{headline}: {_volume(facts, alert.closes)}.{driver}"


def _volume(facts: EpisodeFacts, over: bool) -> str:
    """Describes an episode's edges against the usual number, and a surge's peak once it is `over`."""
    usual = f"about {about(facts.usual)}" if facts.usual >= 1 else "none"
    peak = f". At its peak it ran at {about(facts.peak)} an hour" if over and facts.peak else ""
    return f"{edge_count(facts, 'from')}, where {usual} would be usual{peak}"
