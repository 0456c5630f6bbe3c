"""An alert's severity. It is a warning, for people, if it passes each of a short list of stages.

An alert about someone on --watchlist need only not be muted.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass

from shiftwatch.core.episodes.outputs import Alert
from shiftwatch.core.native.name_table import NameTable
from shiftwatch.monitor.records.subjects import loose_name
from shiftwatch.monitor.records.warning_quota import WarningQuota

_MIN_REPEAT_RATIO = 2.0
"""A repeat is news once it has this multiple of the edges of the largest earlier time."""


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """An alert that is not yet a warning, with what the stages need to know."""

    alert: Alert
    incident: str
    subject: str | None
    largest_before: int
    """If its account has done the same before: the size of the largest earlier time."""
    names: NameTable
    muted: Collection[str]
    watched: Collection[str]
    """The loose names of those on --watchlist."""
    quota: WarningQuota | None


def _is_rare(candidate: Candidate) -> bool:
    """The tracker has judged that, and has seen to it that a larger episode is never less rare than a smaller."""
    rarity = candidate.alert.rarity
    return rarity is None or rarity.rare


def _is_not_muted(candidate: Candidate) -> bool:
    """A set of accounts is muted if most of its members are, or most of its targets."""
    alert = candidate.alert
    if not (candidate.muted and alert.members):
        return candidate.subject not in candidate.muted
    for nodes in (alert.members, [driver.node for driver in alert.finding.drivers]):
        if 2 * sum(candidate.names[node] in candidate.muted for node in nodes) > len(nodes):
            return False
    return True


def _is_no_mere_repeat(candidate: Candidate) -> bool:
    facts = candidate.alert.facts
    if not (facts and candidate.largest_before):
        return True
    size = facts.usual - facts.events if candidate.alert.kind == "silence" else facts.events
    return size >= _MIN_REPEAT_RATIO * candidate.largest_before


def _is_within_quota(candidate: Candidate) -> bool:
    alert = candidate.alert
    if not (candidate.quota and alert.rarity):
        return True
    return candidate.quota.admit(candidate.incident, alert.now.time, alert.rarity.seconds)


STAGES: tuple[Callable[[Candidate], bool], ...] = (_is_rare, _is_not_muted, _is_no_mere_repeat, _is_within_quota)
"""The quota is last, since an alert that passes it uses some of it up."""


def _is_watched(candidate: Candidate) -> bool:
    """A group or a surge stands for the alerts about its drivers, which it has absorbed."""
    names = [candidate.names[driver.node] for driver in candidate.alert.finding.drivers if driver.notable]
    return any(loose_name(name) in candidate.watched for name in (*names, candidate.subject or ""))


def is_warning(candidate: Candidate) -> bool:
    if candidate.watched and _is_watched(candidate):
        return _is_not_muted(candidate)
    return all(stage(candidate) for stage in STAGES)
