"""A take-off, a flood, a silence, a rush or a collapse, in words: as it starts, as it grows, and when it is over."""

from dataclasses import replace

from shiftwatch.core.live.findings import Alert, Happening
from shiftwatch.core.names import NameTable
from shiftwatch.monitor.wording.quantities import about, called, counted, duration, percent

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
    "silence": {
        "new": "{} has gone silent",
        "ended": "The silence of {} is over",
        "settled": "{} has stayed away, and that is now usual",
    },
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


def happening_words(alert: Alert, facts: Happening, names: NameTable) -> str:
    if facts.kind == "spike":
        lasted = counted(facts.events, "edge")
        return f"It is over, and the stream is back to what it was. It lasted {lasted}{_within(facts, ' over ')}."
    lead = alert.finding.lead
    name = called(names, lead.node) if lead else ""
    headline = _HEADLINES[facts.kind][alert.verdict].format(name)
    if alert.verdict == "ended" and facts.seconds:
        headline, facts = f"{headline}. It lasted {duration(facts.seconds)}", replace(facts, seconds=None)
    if facts.kind in ("rush", "collapse"):
        driver = ""
        if lead and (lead.after > lead.before) == (facts.kind == "rush") and not alert.closes:
            does = "draws" if lead.role == "target" else "sends"
            driver = f" {name} {does} {percent(lead.after)} of them, against {percent(lead.before)} before."
        return f"{headline}: {_volume(facts, alert.closes)}.{driver}"
    sent = bool(lead and lead.role == "source")
    return f"{headline}: {_silence(facts, sent) if facts.kind == 'silence' else _rise(facts, sent, alert.closes)}."


def _within(facts: Happening, word: str = " in ") -> str:
    return word + duration(facts.seconds) if facts.seconds else ""


def _edges(facts: Happening, direction: str) -> str:
    parties = f" {direction} {counted(facts.parties, 'account')}" if facts.parties else ""
    return f"{counted(facts.events, 'edge')}{parties}{_within(facts)}"


def _rise(facts: Happening, sent: bool, over: bool) -> str:
    share, usual = facts.events / facts.among, facts.usual / facts.among
    size = f"{_edges(facts, 'to' if sent else 'from')}, {percent(share)} of the stream"
    if over:
        peak = percent(max(facts.peak or 0.0, share))
        return size if peak == percent(share) else f"{size} ({peak} at its peak)"
    return f"{size}. It usually {'sends' if sent else 'gets'} {percent(usual) if usual else 'none'}"


def _silence(facts: Happening, sent: bool) -> str:
    edges = counted(facts.events, "edge") if facts.events else "no edge"
    stretch = f"in {duration(facts.seconds)}" if facts.seconds else f"among {facts.among:,}"
    usual = f"{about(facts.usual)} would be usual ({percent(facts.usual / facts.among)} of the stream)"
    return f"{edges} {'from' if sent else 'to'} it {stretch}, where {usual}"


def _volume(facts: Happening, over: bool) -> str:
    usual = f"about {about(facts.usual)}" if facts.usual >= 1 else "none"
    peak = f". At its peak it ran at {about(facts.peak)} an hour" if over and facts.peak else ""
    return f"{_edges(facts, 'from')}, where {usual} would be usual{peak}"
