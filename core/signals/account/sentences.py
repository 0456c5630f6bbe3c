"""The summaries of take-offs, floods, slow rises and silences."""

from shiftwatch.core.episodes.outputs import Alert, EpisodeFacts
from shiftwatch.core.episodes.wording import edge_count, with_duration
from shiftwatch.core.native.name_table import NameTable
from shiftwatch.core.phrases import about, counted, display_name, duration, percent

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
        "revised": "{} is still silent",
        "ended": "The silence of {} is over",
        "settled": "{} has stayed away, and that is now usual",
    },
}


def summary(alert: Alert, names: NameTable) -> str:
    account = alert.finding.drivers[0]
    assert alert.facts
    sent = account.role == "source"
    words = _HEADLINES[alert.kind][alert.verdict]
    if alert.facts.events and not alert.closes:
        words = words.replace("silent", "quiet")
    headline = words.format(display_name(names, account.node), does="sending" if sent else "receiving")
    headline, facts = with_duration(headline, alert.verdict, alert.facts)
    if alert.kind == "silence":
        return f"{headline}: {_silence(facts, sent, alert.closes)}."
    # One sender's edges are no take-off, so nothing else would name the account that a flood is aimed at.
    parties = alert.evidence.parties if alert.evidence and facts.parties == 1 else ()
    only_party = display_name(names, parties[0][0]) if parties else ""
    return f"{headline}: {_rise(facts, sent, alert.closes, only_party)}."


def _rise(facts: EpisodeFacts, sent: bool, over: bool, only_party: str) -> str:
    """Describes a rise: its size, and then its peak if it is `over`, or else the usual share."""
    share = facts.events / facts.among
    usual = facts.usual / facts.among
    size = f"{edge_count(facts, 'to' if sent else 'from', only_party)}, {percent(share)} of the stream"
    if over:
        peak = percent(max(facts.peak or 0.0, share))
        return size if peak == percent(share) else f"{size} ({peak} at its peak)"
    return f"{size}. It usually {'sends' if sent else 'gets'} {percent(usual) if usual else 'none'}"


def _silence(facts: EpisodeFacts, sent: bool, over: bool) -> str:
    edges = counted(facts.events, "edge") if facts.events else "no edge"
    stretch = f"in {duration(facts.seconds)}" if facts.seconds else f"among {facts.among:,}"
    verb = "would have been" if over else "would be"
    usual = f"{about(facts.usual)} {verb} usual ({percent(facts.usual / facts.among)} of the stream)"
    return f"{edges} {'from' if sent else 'to'} it {stretch}, where {usual}"
