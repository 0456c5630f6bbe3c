"""Finds the rises of the accounts on --watchlist. Each is judged by its own past, and not by other accounts' bursts."""

from collections.abc import Iterator
from math import log

import numpy as np

from shiftwatch.core.episodes.peaks import MAX_PEAKS
from shiftwatch.core.episodes.readings import Account, Pause, Reading
from shiftwatch.core.native.arrays import Ints, count_distinct
from shiftwatch.core.results import Position
from shiftwatch.core.stream.edge_buffer import COLUMNS, WARM_UP_EDGES, EdgeBuffer, Role
from shiftwatch.core.stream.event_buffer import CHECK_EDGES

_MIN_ACTS = 20
"""Fewer acts are no rise, even for an account that has had none."""
_MIN_SENDERS = 10
"""A rise in what an account receives needs this number of distinct senders."""
_MIN_RATIO_TO_RECORD = 2
"""A rise has this multiple of the most acts in any earlier stretch as long, since real accounts are bursty."""
_MIN_RATIO_TO_USUAL = 4
"""It also has this multiple of its usual share."""


def rises(buffer: EdgeBuffer, role: Role, start: int, end: int, events_per_alarm: float) -> Iterator[Reading]:
    """Tests a watched account at each multiple of `CHECK_EDGES` that follows one of its edges. It keeps no state."""
    first = start - start % CHECK_EDGES
    if not len(buffer.watched) or end - first < CHECK_EDGES:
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
