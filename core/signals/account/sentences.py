"""The summaries of take-offs, floods, slow rises and silences."""

from typing import cast

from shiftwatch.core.alert_kind import AlertKind
from shiftwatch.core.episodes.outputs import Alert, EpisodeFacts
from shiftwatch.core.native.name_table import NameTable
from shiftwatch.core.phrases import about, counted, display_name, duration, edge_count, percent, with_duration

_HEADLINES = {
    "take-off": {
        "new": "{} is taking off",
        "revised": "{} is still drawing a crowd",
        "ended": "The run on {} is over",
        "settled": "{} has stayed up, and that is now usual",
    },
    "flood": {
        "new": "{} is flooding",
        "revised": "{} is still flooding",
        "ended": "The flood from {} is over",
        "settled": "{} has kept it up, and that is now usual",
    },
    "rise": {
        "new": "{} has been {does} more",
        "revised": "{} is still {does} more",
        "ended": "{} is no longer {does} more",
        "settled": "{} has gone on {does} more, and that is now usual",
    },
    "silence": {
        "new": "{} has gone silent",
        "ended": "The silence of {} is over",
        "settled": "{} has stayed away, and that is now usual",
    },
}


def kind(alert: Alert) -> AlertKind:
    assert alert.facts
    return cast(AlertKind, alert.facts.kind)


def summary(alert: Alert, names: NameTable) -> str:
    facts, account = alert.facts, alert.finding.drivers[0]
    assert facts
    name, sent = display_name(names, account.node), account.role == "source"
    headline = _HEADLINES[facts.kind][alert.wording].format(name, does="sending" if sent else "receiving")
    headline, facts = with_duration(headline, alert.verdict, facts)
    return f"{headline}: {_silence(facts, sent) if facts.kind == 'silence' else _rise(facts, sent, alert.closes)}."


def _rise(facts: EpisodeFacts, sent: bool, over: bool) -> str:
    """Describes a rise: its size, and then its peak if it is `over`, or else the usual share."""
    share, usual = facts.events / facts.among, facts.usual / facts.among
    size = f"{edge_count(facts, 'to' if sent else 'from')}, {percent(share)} of the stream"
    if over:
        peak = percent(max(facts.peak or 0.0, share))
        return size if peak == percent(share) else f"{size} ({peak} at its peak)"
    return f"{size}. It usually {'sends' if sent else 'gets'} {percent(usual) if usual else 'none'}"


def _silence(facts: EpisodeFacts, sent: bool) -> str:
    edges = counted(facts.events, "edge") if facts.events else "no edge"
    stretch = f"in {duration(facts.seconds)}" if facts.seconds else f"among {facts.among:,}"
    usual = f"{about(facts.usual)} would be usual ({percent(facts.usual / facts.among)} of the stream)"
    return f"{edges} {'from' if sent else 'to'} it {stretch}, where {usual}"
