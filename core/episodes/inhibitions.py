"""Which alerts explain others. As in Alertmanager, a source inhibits a target if they match in a stated way."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from shiftwatch.core.alert_kind import AlertKind
from shiftwatch.core.episodes.entry import Entry
from shiftwatch.core.episodes.readings import Membership
from shiftwatch.core.stream.event_buffer import EventBuffer

_MIN_MEMBERS_SHARE = 1 / 3
"""A group accounts for a rise if its members sent this share of the edges. Not all of them are known yet."""


class Pair(NamedTuple):
    """An earlier alert, and a new one that it may inhibit."""

    source: Entry
    target: Entry
    membership: Membership | None
    """The source's, while it is open."""
    buffer: EventBuffer
    now: int


def _same_subject(pair: Pair) -> bool:
    source = pair.source.subject
    target = pair.target.subject
    return bool(source and target and source.node == target.node)


def _same_sender_while_open(pair: Pair) -> bool:
    subject = pair.target.subject
    return bool(_same_subject(pair) and subject and subject.role == "source" and pair.source.end is None)


def _same_account_falls_back(pair: Pair) -> bool:
    subject = pair.target.subject
    return bool(_same_subject(pair) and subject and subject.role != "team" and pair.target.is_lasting)


def _same_team_and_matches(pair: Pair) -> bool:
    subject = pair.target.subject
    is_covered = pair.source.raised > pair.target.start.high
    return bool(_same_subject(pair) and subject and subject.role == "team" and is_covered)


def _same_change_by_another_detector(pair: Pair) -> bool:
    """Each detector places a change only to within about the time that it took to see it."""
    source = pair.source
    target = pair.target
    stands = source.is_lasting and source.end is None
    earliest = target.start.index - (target.raised - target.start.index)
    return stands and source.detector != target.detector and source.raised >= earliest


def _same_outage(pair: Pair) -> bool:
    return pair.source.subject is None and pair.target.time <= pair.source.raised_time


def _members_sent_it(pair: Pair) -> bool:
    subject = pair.target.subject
    membership = pair.membership
    if not (membership and subject and subject.role == "target") or pair.target.is_lasting:
        return False
    if subject.node not in membership.latest["target"]:
        return False
    start = max(pair.target.start.index, pair.buffer.oldest_index(pair.now))
    received = pair.buffer.get("second", start, pair.now) == subject.node
    senders = pair.buffer.get("first", start, pair.now)[received]
    return bool(np.isin(senders, membership.members).sum() >= _MIN_MEMBERS_SHARE * len(senders))


class Inhibition(NamedTuple):
    sources: Collection[AlertKind]
    targets: Collection[AlertKind]
    matches: Callable[[Pair], bool]


INHIBITIONS = (
    Inhibition(sources=["group"], targets=["take-off", "rise"], matches=_members_sent_it),
    Inhibition(sources=["silence"], targets=["collapse"], matches=_same_outage),
    Inhibition(sources=["flood"], targets=["surge"], matches=_same_sender_while_open),
    Inhibition(
        sources=["take-off", "flood", "silence", "surge", "rise", "fall"],
        targets=["fall"],
        matches=_same_account_falls_back,
    ),
    Inhibition(sources=["rise", "fall"], targets=["rise", "fall"], matches=_same_team_and_matches),
    Inhibition(sources=["shift"], targets=["shift"], matches=_same_change_by_another_detector),
)


def inhibiting_kinds(target: AlertKind) -> set[AlertKind]:
    return {source for row in INHIBITIONS if target in row.targets for source in row.sources}


def inhibits(pair: Pair) -> bool:
    return any(
        pair.source.kind in row.sources and pair.target.kind in row.targets and row.matches(pair) for row in INHIBITIONS
    )
