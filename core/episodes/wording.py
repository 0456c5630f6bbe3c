"""Phrases that the summaries of episodes share."""

from dataclasses import replace

from shiftwatch.core.episodes.outputs import EpisodeFacts, Verdict
from shiftwatch.core.phrases import counted, duration


def edge_count(facts: EpisodeFacts, direction: str, only_party: str = "") -> str:
    """An episode's size, as in "40 edges from 38 accounts in 2 minutes"."""
    parties = f" {direction} {only_party or counted(facts.parties, 'account')}" if facts.parties else ""
    return f"{counted(facts.events, 'edge')}{parties}{f' in {duration(facts.seconds)}' if facts.seconds else ''}"


def with_duration(headline: str, verdict: Verdict, facts: EpisodeFacts) -> tuple[str, EpisodeFacts]:
    """For an ending: moves the duration from the facts into the headline, so that it appears once."""
    if verdict == "ended" and facts.seconds:
        return f"{headline}. It lasted {duration(facts.seconds)}", replace(facts, seconds=None)
    return headline, facts
