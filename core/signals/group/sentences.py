"""The summaries of groups. They report behaviour and give no motive, since fans act together too."""

import numpy as np

from shiftwatch.core.episodes.outputs import Alert
from shiftwatch.core.native.name_table import NameTable
from shiftwatch.core.phrases import counted, display_name, duration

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
    assert facts
    details = facts.details
    members = facts.parties or 0
    accounts = counted(members, "account")
    if not alert.closes and members < details["known_members"]:
        accounts = f"{members:,} of a group of {counted(details['known_members'], 'account')}"
    headline = _HEADLINES[alert.verdict].format(accounts)
    back = ""
    if alert.verdict == "new" and "earlier_end" in details:
        headline += " again"
        back = f" The group was last active at {_minute(int(details['earlier_end']))}."
    span = f"in {duration(facts.seconds or 0)} from" if alert.closes else "since"
    targets = _targets(alert, int(details["targets"]), names)
    size = f"{counted(facts.events, 'edge')} in {counted(details['bursts'], 'burst')} on {targets}"
    timing = f"Most of these edges were within {duration(np.ceil(details['gap']))} of another."
    return f"{headline}: {size}, {span} {_minute(alert.time)}. {timing}{back}"


def _targets(alert: Alert, count: int, names: NameTable) -> str:
    shown = [display_name(names, driver.node) for driver in alert.finding.drivers[:_NAMED_TARGETS]]
    more = f" and {count - len(shown):,} more" if count > len(shown) else ""
    return f"{counted(count, 'target')} ({', '.join(shown)}{more})"


def _minute(time: int) -> str:
    return f"{np.datetime64(time, 'us').astype('datetime64[m]')} UTC".replace("T", " ", 1)
