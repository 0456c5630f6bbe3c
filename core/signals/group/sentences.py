"""The summaries of groups. They report behaviour and give no motive, since fans act together too."""

import numpy as np

from shiftwatch.core.episodes.outputs import Alert
from shiftwatch.core.native.name_table import NameTable
from shiftwatch.core.phrases import counted, display_name, duration
from shiftwatch.core.signals.group.facts import GroupFacts
from shiftwatch.core.units import NO_TIME

_HEADLINES = {
    "new": "{} are acting together",
    "revised": "{} are still acting together",
    "ended": "The group of {} has gone quiet",
    "settled": "The group of {} is no longer followed, to make room for others",
    "overtaken": "The group of {} is part of a larger one, whose alert goes on",
}
_NAMED_TARGETS = 3
"""The most targets that a summary names."""


def summary(alert: Alert, names: NameTable) -> str:
    facts = alert.facts
    assert isinstance(facts, GroupFacts)
    accounts, back = counted(facts.parties or 0, "account"), ""
    if not alert.closes and (facts.parties or 0) < facts.known_members:
        accounts = f"{facts.parties:,} of a group of {counted(facts.known_members, 'account')}"
    headline = _HEADLINES[alert.verdict].format(accounts)
    if alert.verdict == "new" and facts.earlier_end != NO_TIME:
        headline, back = f"{headline} again", f" The group was last active at {_minute(facts.earlier_end)}."
    span = f"in {duration(facts.seconds or 0)} from" if alert.closes else "since"
    size = f"{counted(facts.events, 'edge')} in {counted(facts.bursts, 'burst')} on {_targets(alert, facts, names)}"
    timing = f"Most of these edges were within {duration(np.ceil(facts.timing.gap))} of another."
    return f"{headline}: {size}, {span} {_minute(alert.time)}. {timing}{back}"


def _targets(alert: Alert, facts: GroupFacts, names: NameTable) -> str:
    shown = [display_name(names, driver.node) for driver in alert.finding.drivers[:_NAMED_TARGETS]]
    more = f" and {facts.targets - len(shown):,} more" if facts.targets > len(shown) else ""
    return f"{counted(facts.targets, 'target')} ({', '.join(shown)}{more})"


def _minute(time: int) -> str:
    return f"{np.datetime64(time, 'us').astype('datetime64[m]')} UTC".replace("T", " ", 1)
