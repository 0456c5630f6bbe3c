"""Finds the rises and falls of the accounts on --watchlist. Each is judged by its own past alone."""

from collections.abc import Iterator
from math import log

import numpy as np

from shiftwatch.core.episodes.peaks import MAX_PEAKS
from shiftwatch.core.episodes.readings import Account, Pause, Reading
from shiftwatch.core.native.arrays import Ints, count_distinct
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


def rises(buffer: EdgeBuffer, role: Role, start: int, end: int, events_per_alarm: float) -> Iterator[Reading]:
    """Tests a watched account at each multiple of `CHECK_EDGES` that follows one of its edges. It keeps no state."""
    first = start - start % CHECK_EDGES
    if end - first < CHECK_EDGES:
        return
    own = buffer.get(COLUMNS[role][0], first, end - end % CHECK_EDGES)
    rows = np.flatnonzero(np.isin(own, buffer.watched))
    checks = first + (rows // CHECK_EDGES + 1) * CHECK_EDGES
    acts: dict[int, Ints] = {}
    for now, node in sorted(set(zip(checks.tolist(), own[rows].tolist(), strict=True))):
        if node not in acts:
            acts[node] = _acts(buffer, Account(node, role), buffer.oldest_index(start), end)
        oldest = buffer.oldest_index(now)
        low, high = acts[node].searchsorted([oldest, now])
        if reading := _rise(buffer, Account(node, role), acts[node][low:high], now, log(events_per_alarm)):
            yield reading


def falls(buffer: EdgeBuffer, role: Role, start: int, end: int, events_per_alarm: float) -> list[Reading]:
    """Tests every watched account at each multiple of `_FALL_CHECK_EDGES`. It keeps no state."""
    checks = range(start - start % _FALL_CHECK_EDGES + _FALL_CHECK_EDGES, end + 1, _FALL_CHECK_EDGES)
    found = []
    oldest = buffer.oldest_index(start)
    for node in buffer.watched[~buffer.forgotten(buffer.watched.astype(np.int64))].tolist() if checks else ():
        edges = oldest + np.flatnonzero(buffer.get(COLUMNS[role][0], oldest, end) == node)
        for now in checks if len(edges) >= _MIN_EDGES_BEFORE else ():
            low, high = edges.searchsorted([buffer.oldest_index(now), now])
            if reading := _fall(buffer, Account(node, role), edges[low:high], now, log(events_per_alarm)):
                found.append(reading)
    return sorted(found, key=lambda reading: reading.now)


def _acts(buffer: EdgeBuffer, account: Account, start: int, end: int) -> Ints:
    """The indices of an account's edges. A message to many counts once."""
    is_own = buffer.get(COLUMNS[account.role][0], start, end) == account.node
    if account.role == "source":
        is_own &= ~buffer.same_act(start, end)
    return start + np.flatnonzero(is_own)


def _rise(buffer: EdgeBuffer, account: Account, acts: Ints, now: int, min_llr: float) -> Reading | None:
    """Tries each act as the start, and takes the one with the largest Poisson likelihood ratio."""
    oldest = buffer.oldest_index(now)
    tried = np.arange(int(acts.searchsorted(oldest + WARM_UP_EDGES)), len(acts) - _MIN_ACTS + 1)
    if not len(tried):
        return None
    counts = len(acts) - tried
    shares = (tried + 1) / (acts[tried] - oldest)
    expected = shares * (now - acts[tried])
    llrs = np.where(counts >= _MIN_RATIO_TO_USUAL * expected, counts * np.log(counts / expected) - counts + expected, 0)
    best = int(llrs.argmax())
    if llrs[best] < min_llr:
        return None
    earlier = acts[: tried[best]]
    since = acts[tried[best] :]
    start = int(since[0])
    record = (earlier.searchsorted(earlier + now - start) - np.arange(len(earlier))).max(initial=0)
    if len(since) < _MIN_RATIO_TO_RECORD * record or now <= buffer.steady_from or buffer.is_backfill(start, now):
        return None
    if account.role == "target" and count_distinct(buffer.get("first", start, now)[since - start]) < _MIN_SENDERS:
        return None
    return Reading(
        now=now,
        kind="take-off" if account.role == "target" else "flood",
        account=account,
        start=Position(start, start, start),
        usual_share=len(earlier) / (start - oldest),
        pause=Pause(events=max(Pause().events, now - start)),
        period=1 / MAX_PEAKS,
    )


def _fall(buffer: EdgeBuffer, account: Account, edges: Ints, now: int, min_llr: float) -> Reading | None:
    """Tries each edge as the last before the fall. A steady account's share falls in a surge, so time counts too."""
    tried = np.arange(_MIN_EDGES_BEFORE - 1, len(edges))
    if not len(tried):
        return None
    counts = len(edges) - 1 - tried
    oldest = buffer.oldest_index(now)
    shares = tried / (edges[tried] - oldest)
    expected = shares * (now - 1 - edges[tried])
    is_low = expected >= np.maximum(_MIN_RATIO_TO_USUAL * counts, _MIN_ACTS)
    llrs = np.where(is_low, counts * np.log(np.maximum(counts, 1) / np.maximum(expected, 1)) - counts + expected, 0)
    best = int(llrs.argmax())
    # The time before its first edge counts as a lull, so that the end of a burst is no fall.
    earlier = np.append(oldest, edges[: tried[best] + 1])
    start = int(earlier[-1]) + 1
    if llrs[best] < min_llr or not _is_record_low(earlier, now, counts[best]):
        return None
    times = buffer.dates(np.append(earlier, now - 1), now)
    if NO_TIME not in times and not _is_record_low(np.sort(times[:-1]), times[-1], counts[best]):
        return None
    if now <= buffer.steady_from or buffer.is_backfill(start, now):
        return None
    return Reading(
        now=now,
        kind="silence",
        account=account,
        start=Position(start, start, start),
        usual_share=float(shares[best]),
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
