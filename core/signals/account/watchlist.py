"""Finds the rises and falls of the accounts on --watchlist. Each is judged by its own past alone."""

from math import log

import numpy as np

from shiftwatch.core.episodes.peaks import MAX_PEAKS
from shiftwatch.core.episodes.readings import Account, Pause, Reading
from shiftwatch.core.native.arrays import Ids, Ints, kernel, subroutine
from shiftwatch.core.results import Position
from shiftwatch.core.stream.edge_buffer import COLUMNS, WARM_UP_EDGES, EdgeBuffer, Role
from shiftwatch.core.stream.event_buffer import CHECK_EDGES, NEVER
from shiftwatch.core.units import NO_TIME

_MIN_ACTS = 20
"""Fewer acts are no rise, even for an account that has had none."""
_MIN_SENDERS = 10
"""A rise in what an account receives needs this number of distinct senders."""
_MIN_RATIO_TO_RECORD = 2
"""A rise has this multiple of the most acts in any earlier stretch as long, since real accounts are bursty."""
_MIN_RATIO_TO_USUAL = 4
"""It also has this multiple of its usual share. A fall is the reverse of both."""
_MIN_STRETCHES_BEFORE = 4
"""A fall needs a past that is this multiple of its length, to show that the account has no such lulls."""
_MIN_EDGES_BEFORE = _MIN_ACTS * _MIN_STRETCHES_BEFORE
_FALL_CHECK_EDGES = 10 * CHECK_EDGES


def rises(buffer: EdgeBuffer, role: Role, start: int, end: int, events_per_alarm: float) -> list[Reading]:
    """Tests a watched account at each multiple of `CHECK_EDGES` that follows one of its edges. It keeps no state."""
    first = start - start % CHECK_EDGES
    own = buffer.get(COLUMNS[role][0], first, end - end % CHECK_EDGES)
    rows = np.flatnonzero(np.isin(own, buffer.watched))
    oldest = buffer.oldest_index(start)
    found = []
    for node in np.unique(own[rows]).tolist():
        account = Account(node, role)
        checks = np.unique(first + (rows[own[rows] == node] // CHECK_EDGES + 1) * CHECK_EDGES)
        acts = _acts(buffer, account, oldest, end)
        senders = buffer.get("first", oldest, end)[acts - oldest]
        min_senders = _MIN_SENDERS if role == "target" else 1
        starts = _rise_starts(acts, senders, checks, _oldest_at(buffer, checks), min_senders, log(events_per_alarm))
        for now, begin in zip(checks[starts >= 0].tolist(), starts[starts >= 0].tolist(), strict=True):
            if reading := _rise(buffer, account, acts, int(acts[begin]), now):
                found.append(reading)
    return sorted(found, key=lambda reading: reading.now)


def falls(buffer: EdgeBuffer, role: Role, start: int, end: int, events_per_alarm: float) -> list[Reading]:
    """Tests every watched account at each multiple of `_FALL_CHECK_EDGES`. It keeps no state."""
    checks = np.arange(start - start % _FALL_CHECK_EDGES + _FALL_CHECK_EDGES, end + 1, _FALL_CHECK_EDGES)
    found = []
    oldest = buffer.oldest_index(start)
    for node in buffer.watched[~buffer.forgotten(buffer.watched.astype(np.int64))].tolist() if len(checks) else ():
        edges = oldest + np.flatnonzero(buffer.get(COLUMNS[role][0], oldest, end) == node)
        lasts = _last_before_falls(edges, checks, _oldest_at(buffer, checks), log(events_per_alarm))
        for now, last in zip(checks[lasts >= 0].tolist(), lasts[lasts >= 0].tolist(), strict=True):
            low, high = edges.searchsorted([buffer.oldest_index(now), now])
            if reading := _fall(buffer, Account(node, role), edges[low:high], last - low, now):
                found.append(reading)
    return sorted(found, key=lambda reading: reading.now)


def _oldest_at(buffer: EdgeBuffer, checks: Ints) -> Ints:
    return np.array(list(map(buffer.oldest_index, checks.tolist())), np.int64)


def _acts(buffer: EdgeBuffer, account: Account, start: int, end: int) -> Ints:
    """The indices of an account's edges. A message to many counts once."""
    is_own = buffer.get(COLUMNS[account.role][0], start, end) == account.node
    if account.role == "source":
        is_own &= ~buffer.same_act(start, end)
    return start + np.flatnonzero(is_own)


@subroutine
def _count_below(indices: Ints, limit: int) -> int:
    return int(np.searchsorted(indices, limit))


@kernel
def _rise_starts(acts: Ints, senders: Ids, checks: Ints, oldests: Ints, min_senders: int, min_llr: float) -> Ints:
    """For each check, the position in `acts` at which a rise starts, or -1.

    Each act is tried as the start, and the one with the largest Poisson likelihood ratio is taken.
    """
    starts = np.full(len(checks), -1)
    for check, now in enumerate(checks):
        oldest = oldests[check]
        low = _count_below(acts, oldest)
        high = _count_below(acts, now)
        best = -1
        best_llr = min_llr
        for tried in range(_count_below(acts, oldest + WARM_UP_EDGES), high - _MIN_ACTS + 1):
            count = high - tried
            expected = (tried - low + 1) / (acts[tried] - oldest) * (now - acts[tried])
            if count >= _MIN_RATIO_TO_USUAL * expected:
                llr = count * log(count / expected) - count + expected
                if llr > best_llr:
                    best = tried
                    best_llr = llr
        if best < 0 or high - best < _MIN_RATIO_TO_RECORD * _most_within(acts[low:best], now - acts[best]):
            continue
        if _has_distinct(senders[best:high], min_senders):
            starts[check] = best
    return starts


@subroutine
def _most_within(acts: Ints, length: int) -> int:
    """The most acts in any stretch of this length."""
    most = 0
    first = 0
    for last in range(len(acts)):
        while acts[last] - acts[first] >= length:
            first += 1
        most = max(most, last - first + 1)
    return most


@subroutine
def _has_distinct(nodes: Ids, least: int) -> bool:
    seen = np.empty(least, np.int32)
    count = 0
    for node in nodes:
        known = 0
        while known < count and seen[known] != node:
            known += 1
        if known == count:
            seen[count] = node
            count += 1
            if count == least:
                return True
    return False


def _rise(buffer: EdgeBuffer, account: Account, acts: Ints, start: int, now: int) -> Reading | None:
    if now <= buffer.steady_from or buffer.is_backfill(start, now):
        return None
    oldest = buffer.oldest_index(now)
    low, high = acts.searchsorted([oldest, start]).tolist()
    return Reading(
        now=now,
        kind="take-off" if account.role == "target" else "flood",
        account=account,
        start=Position(start, start, start),
        usual_share=(high - low) / (start - oldest),
        pause=Pause(events=max(Pause().events, now - start)),
        period=1 / MAX_PEAKS,
    )


@kernel
def _last_before_falls(edges: Ints, checks: Ints, oldests: Ints, min_llr: float) -> Ints:
    """For each check, the position in `edges` of the last one before a fall, or -1. Each is tried, as for a rise."""
    lasts = np.full(len(checks), -1)
    for check, now in enumerate(checks):
        oldest = oldests[check]
        low = _count_below(edges, oldest)
        high = _count_below(edges, now)
        best_llr = min_llr
        for tried in range(low + _MIN_EDGES_BEFORE - 1, high):
            count = high - 1 - tried
            expected = (tried - low) / (edges[tried] - oldest) * (now - 1 - edges[tried])
            if expected >= max(_MIN_RATIO_TO_USUAL * count, _MIN_ACTS):
                llr = count * log(max(count, 1) / expected) - count + expected
                if llr > best_llr:
                    lasts[check] = tried
                    best_llr = llr
    return lasts


def _fall(buffer: EdgeBuffer, account: Account, edges: Ints, last: int, now: int) -> Reading | None:
    """`edges[last]` is the last before the fall. A steady account's share falls in a surge, so time counts too."""
    oldest = buffer.oldest_index(now)
    count = len(edges) - 1 - last
    # The time before its first edge counts as a lull, so that the end of a burst is no fall.
    earlier = np.append(oldest, edges[: last + 1])
    start = int(earlier[-1]) + 1
    if not _is_record_low(earlier, now, count):
        return None
    times = buffer.dates(np.append(earlier, now - 1), now)
    if NO_TIME not in times and not _is_record_low(np.sort(times[:-1]), times[-1], count):
        return None
    if now <= buffer.steady_from or buffer.is_backfill(start, now):
        return None
    return Reading(
        now=now,
        kind="silence",
        account=account,
        start=Position(start, start, start),
        usual_share=float(last / (edges[last] - oldest)),
        pause=Pause(events=max(Pause().events, now - start), time=NEVER),
        period=1 / MAX_PEAKS,
    )


def _is_record_low(earlier: Ints, now: int, count: int) -> bool:
    """Whether `count` edges since the earlier ones are far fewer than in any stretch as long, on the clock of `now`."""
    length = now - earlier[-1]
    if earlier[-1] - earlier[0] < _MIN_STRETCHES_BEFORE * length or length <= 0:
        return False
    starts = earlier[earlier <= earlier[-1] - length]
    fewest = (earlier.searchsorted(starts + length, "right") - earlier.searchsorted(starts, "right")).min()
    return bool(fewest >= _MIN_RATIO_TO_RECORD * count + _MIN_ACTS / 2)
