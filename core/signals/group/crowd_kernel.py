"""The loop over edges that finds bursts whose senders have acted together before. It is a test by betting.

A **burst** is the edges to one target with no gap longer than a window. A **crowd** is 3 to 32 consecutive senders of a
burst, and each account remembers its latest crowds. For each edge, q is the chance of drawing its sender like this:
pick one of the burst's latest senders, one of that account's crowds, and another member of that crowd. p is the
sender's share of the stream. If senders choose their targets independently, q/p has a mean of at most 1. So a burst's
CUSUM of log(1/2 + q/2p) reaches h about once in e^h edges at most.

A target's regular followers also predict each other, however far apart they act. So a burst is flagged only if its
edges are also more than the target's usual share explains.
"""

from math import log
from typing import NamedTuple

import numpy as np

from shiftwatch.core.models.attachment.network import IN
from shiftwatch.core.native.arrays import Array, Ids, Ints, Row, Table, borrowed, inline, kernel, prefetch, row_type
from shiftwatch.core.units import HOUR, MINUTE

WINDOWS = np.array([5 * MINUTE, HOUR])
"""The longest gap within a burst. The test runs once for each: for quick groups, and for slow ones."""
_TESTS = len(WINDOWS)
MAX_LINKS = 2**16
"""The number of latest edges that can be linked to. A longer gap also ends a burst."""
MAX_TARGET_SLOTS = 2**17
"""Targets share this number of slots, each of which points to its latest edge."""
MAX_ACCOUNT_SLOTS = 2**21
"""Senders share this number of slots, each of which points to a row of `accounts`."""
MAX_ACCOUNTS = 2**19
"""The number of accounts whose crowds are remembered. The one that came first is replaced."""
MAX_CROWDS = 2**18
"""The number of latest crowds that are remembered."""
SPARE_ROWS = 8
"""One edge adds fewer accounts or crowds than this."""
MARKS = 1024
"""The size of the hash set that holds one sender's crowds."""
MAX_CROWD_SIZE = 32
"""A burst starts another crowd after this number of senders."""
_MIN_CROWD_SIZE = 3
"""Two accounts are a conversation, and no crowd."""
_CROWDS_PER_ACCOUNT = 7
"""For each window. An account's row then fits one cache line."""
_CROWD_IDS = 2**30
"""Crowds are numbered from 1 up to this, and then from 1 again."""
_PREDICTORS = 8
"""The number of a burst's latest senders that predict the next."""
_MIN_PREDICTED_RATIO = 1.5
"""A sender counts as predicted if its bet paid more than this."""
_MIN_BURST_LLR = 8.0
"""The Poisson log-likelihood ratio by which a flagged burst must exceed its target's usual share of the edges."""
_MAX_OVERSHOOT = 4.0
"""The CUSUM is capped this far above its threshold, so that it falls soon after the group has left a target."""
_PREFETCH_EDGES = 8

LINK = row_type(
    back=np.int32,
    account=np.int32,
    burst=(np.int32, _TESTS),
    crowd=(np.int32, _TESTS),
    cusum=(np.float32, _TESTS),
    size=(np.uint8, _TESTS),
    predicts=(np.uint8, _TESTS),
    predicted=(np.uint8, _TESTS),
    reported=np.bool_,
)
"""The state of an edge's target after that edge. Most fields have a value for each window.

- `back`: the number of edges since the target's previous edge, or 0. It is -1 for an edge that was left out.
- `account`: the sender's row of `accounts`, or -1.
- `burst`: the id of the burst's first crowd, or 0.
- `crowd`, `size`: the id of the open crowd or 0, and its senders so far.
- `predicts`: whether the sender had earlier crowds.
- `predicted`: whether the sender was predicted, since the CUSUM was last 0.
- `reported`: whether the edge has been reported as part of a flagged burst.
"""
ACCOUNT = row_type(node=np.int32, next=(np.int16, _TESTS), crowds=(np.int32, (_TESTS, _CROWDS_PER_ACCOUNT)))
"""An account's id, and a ring buffer of its crowds for each window. `next` is the place of the next crowd."""
CROWD = row_type(burst=np.int32, size=np.int32)
COUNTS = row_type(accounts=np.int64, crowds=np.int64)
"""The numbers of rows that have ever been taken in those ring buffers."""
FLAG = row_type(at=np.int64, edge=np.int64, window=np.int64)
"""A predicted edge of a flagged burst: the index at which it was flagged, its own index, and the burst's window."""


class Tables(NamedTuple):
    """The test's state. A slot holds an index or a row, plus one."""

    links: Table
    accounts: Table
    crowds: Table
    counts: Table
    target_slots: Ints
    account_slots: Ids
    marks: Ids


class Edges(NamedTuple):
    """A batch of edges. The first three columns begin earlier, at the index `first`, and the others at `start`."""

    senders: Ids
    targets: Ids
    times: Ints
    steps: Ints
    """The timestamps' resolution. An edge that is left out has one that is longer than every window."""
    shares: Array
    degrees: Ids
    """Those of the event buffer. The network has `head_start` edges from before the stream."""
    head_start: int
    first: int
    start: int


@inline
def _account_row(tables: Tables, node: int) -> int:
    row = tables.account_slots[node % MAX_ACCOUNT_SLOTS] - 1
    return int(row) if row >= 0 and tables.accounts[row]["node"] == node else -1


@inline
def _join(tables: Tables, node: int, window: int, crowd: int) -> int:
    """Adds a crowd to an account's memory. Returns the account's row."""
    row = _account_row(tables, node)
    counts = tables.counts[0]
    is_new = row < 0
    row = counts["accounts"] % MAX_ACCOUNTS if is_new else row
    account = tables.accounts[row]
    if is_new:
        counts["accounts"] += 1
        account["node"] = node
        tables.account_slots[node % MAX_ACCOUNT_SLOTS] = row + 1
        for each in range(_TESTS):
            account["next"][each] = 0
            for k in range(_CROWDS_PER_ACCOUNT):
                account["crowds"][each, k] = 0
    account["crowds"][window, account["next"][window]] = crowd
    account["next"][window] = (account["next"][window] + 1) % _CROWDS_PER_ACCOUNT
    return int(row)


@inline
def _is_repeat(tables: Tables, edges: Edges, index: int, previous: int, row: int, window: int) -> bool:
    """Whether an edge's sender is already in the open crowd of the burst whose latest edge is `previous`."""
    link = tables.links[previous % MAX_LINKS]
    node = edges.senders[index - edges.first]
    found = edges.senders[previous - edges.first] == node
    second = previous - link["back"]
    if link["crowd"][window] == 0 and link["size"][window] > 1 and second >= _oldest(edges, index):
        found |= edges.senders[second - edges.first] == node
    for k in range(_CROWDS_PER_ACCOUNT * (row >= 0 and link["crowd"][window] > 0)):
        found |= tables.accounts[row]["crowds"][window, k] == link["crowd"][window]
    return bool(found)


@inline
def _chance_from(tables: Tables, row: int, window: int, burst: int) -> float:
    """The chance of drawing the marked sender from one account's crowds. Those of the present burst do not count."""
    chance = 0.0
    crowds = 0
    newest = tables.counts[0]["crowds"] % _CROWD_IDS
    for k in range(_CROWDS_PER_ACCOUNT):
        crowd = tables.accounts[row]["crowds"][window, k]
        crowds += crowd > 0
        if tables.marks[crowd % MARKS] == crowd and (newest - crowd) % _CROWD_IDS < MAX_CROWDS:
            shared = tables.crowds[(crowd - 1) % MAX_CROWDS]
            chance += (shared["burst"] != burst) / (shared["size"] - 1)
    return chance / crowds if chance else 0.0


@inline
def _payoff(tables: Tables, edges: Edges, index: int, previous: int, row: int, window: int) -> float:
    """The factor 1/2 + q/2p for an edge, or 1 if none of the burst's latest senders has a crowd to predict from."""
    link = tables.links[index % MAX_LINKS]
    time = edges.times[index - edges.first]
    oldest = _oldest(edges, index)
    for k in range(_CROWDS_PER_ACCOUNT * link["predicts"][window]):
        crowd = tables.accounts[row]["crowds"][window, k]
        tables.marks[crowd % MARKS] = crowd or -1
    chance = 0.0
    predictors = 0
    for _ in range(_PREDICTORS):
        earlier = tables.links[previous % MAX_LINKS]
        if earlier["predicts"][window]:
            predictors += 1
            if not link["predicts"][window]:
                break
            if tables.accounts[earlier["account"]]["node"] == edges.senders[previous - edges.first]:
                chance += _chance_from(tables, earlier["account"], window, link["burst"][window])
        previous -= earlier["back"]
        if (
            not earlier["back"]
            or previous < oldest
            or abs(time - edges.times[previous - edges.first]) > WINDOWS[window]
        ):
            break
    for k in range(_CROWDS_PER_ACCOUNT * link["predicts"][window]):
        tables.marks[tables.accounts[row]["crowds"][window, k] % MARKS] = -1
    return float(0.5 + 0.5 * chance / (predictors * edges.shares[index - edges.start])) if predictors else 1.0


@inline
def _oldest(edges: Edges, index: int) -> int:
    """The earliest edge that the one at `index` can be linked to."""
    return max(index - MAX_LINKS + 1, edges.first)


@inline
def _add_to_crowd(tables: Tables, edges: Edges, index: int, link: Row, window: int) -> None:
    """Adds an edge's sender to its burst's open crowd. The third sender forms the crowd, with the two before it."""
    if link["size"][window] == MAX_CROWD_SIZE:
        link["size"][window] = link["crowd"][window] = 0
    link["size"][window] += 1
    if link["size"][window] < _MIN_CROWD_SIZE:
        return
    joining = 1
    if link["crowd"][window] == 0:
        link["crowd"][window] = tables.counts[0]["crowds"] % _CROWD_IDS + 1
        joining = _MIN_CROWD_SIZE
        link["burst"][window] = link["burst"][window] or link["crowd"][window]
        tables.counts[0]["crowds"] += 1
    crowd = tables.crowds[(link["crowd"][window] - 1) % MAX_CROWDS]
    crowd["burst"] = link["burst"][window]
    crowd["size"] = link["size"][window]
    oldest = _oldest(edges, index)
    for _ in range(joining):
        if index >= oldest:
            member = tables.links[index % MAX_LINKS]
            member["account"] = _join(tables, edges.senders[index - edges.first], window, link["crowd"][window])
            index -= member["back"]


@inline
def _is_dense(tables: Tables, edges: Edges, index: int, window: int) -> bool:
    """Whether some run of a burst's latest edges is too many for the target's share before them."""
    edge = index
    degree = edges.degrees[index - edges.start, IN]
    for count in range(1, MAX_CROWD_SIZE):
        link = tables.links[edge % MAX_LINKS]
        edge -= link["back"]
        if not (link["back"] and link["cusum"][window]) or edge < _oldest(edges, index):
            break
        expected = (index - edge) * max(degree - count, 1) / (edges.head_start + edge + 1)
        if count > expected and count * log(count / expected) - count + expected >= _MIN_BURST_LLR:
            return True
    return False


@inline
def _report(tables: Tables, edges: Edges, index: int, window: int, flags: Table, count: int) -> int:
    """Appends a flagged burst's predicted edges to `flags`, unless they are reported already. Returns the new count."""
    edge = index
    for _ in range(MAX_CROWD_SIZE):
        link = tables.links[edge % MAX_LINKS]
        if not link["cusum"][window]:
            break
        if link["predicted"][window] and not link["reported"]:
            link["reported"] = True
            flags[count]["at"] = index
            flags[count]["edge"] = edge
            flags[count]["window"] = WINDOWS[window]
            count += 1
        edge -= link["back"]
        if not link["back"] or edge < _oldest(edges, index):
            break
    return count


@inline
def _must_grow(tables: Tables) -> bool:
    counts = tables.counts[0]
    few_accounts = len(tables.accounts) < min(counts["accounts"] + SPARE_ROWS, MAX_ACCOUNTS)
    return bool(few_accounts or len(tables.crowds) < min(counts["crowds"] + SPARE_ROWS, MAX_CROWDS))


@inline
def _borrowed(tables: Tables, edges: Edges) -> tuple[Tables, Edges]:
    own_tables = Tables(
        borrowed(tables.links),
        borrowed(tables.accounts),
        borrowed(tables.crowds),
        borrowed(tables.counts),
        borrowed(tables.target_slots),
        borrowed(tables.account_slots),
        borrowed(tables.marks),
    )
    own_edges = Edges(
        borrowed(edges.senders),
        borrowed(edges.targets),
        borrowed(edges.times),
        borrowed(edges.steps),
        borrowed(edges.shares),
        borrowed(edges.degrees),
        edges.head_start,
        edges.first,
        edges.start,
    )
    return own_tables, own_edges


@kernel
def flag_bursts(tables: Tables, edges: Edges, threshold: float, flags: Table) -> tuple[int, int]:
    """Runs the test over a batch, until a table must grow. Returns the next index and the number of flags."""
    tables, edges = _borrowed(tables, edges)
    count = 0
    end = edges.start + len(edges.shares)
    for index in range(edges.start, end):
        if count + _TESTS * MAX_CROWD_SIZE > len(flags) or _must_grow(tables):
            return index, count
        k = index - edges.first
        ahead = min(k + _PREFETCH_EDGES, len(edges.senders) - 1)
        prefetch(tables.account_slots, edges.senders[ahead] % MAX_ACCOUNT_SLOTS)
        prefetch(tables.target_slots, edges.targets[ahead] % MAX_TARGET_SLOTS)
        link = tables.links[index % MAX_LINKS]
        step = edges.steps[index - edges.start]
        node = edges.senders[k]
        target = edges.targets[k]
        link["back"] = -1
        if step > WINDOWS[-1]:
            continue
        previous = tables.target_slots[target % MAX_TARGET_SLOTS] - 1
        gap = WINDOWS[-1] + 1
        row = _account_row(tables, node)
        if previous >= _oldest(edges, index) and edges.targets[previous - edges.first] == target:
            gap = abs(edges.times[k] - edges.times[previous - edges.first])
        if gap <= WINDOWS[0] and _is_repeat(tables, edges, index, previous, row, 0):
            continue
        link["back"] = (index - previous) * (gap <= WINDOWS[-1])
        link["account"] = row
        link["reported"] = False
        tables.target_slots[target % MAX_TARGET_SLOTS] = index + 1
        for window in range(_TESTS):
            link["predicts"][window] = row >= 0 and tables.accounts[row]["crowds"][window, 0] > 0
            link["burst"][window] = link["crowd"][window] = link["size"][window] = 0
            link["cusum"][window] = 0.0
            link["predicted"][window] = False
            if max(gap, step) <= WINDOWS[window]:
                earlier = tables.links[previous % MAX_LINKS]
                link["burst"][window] = earlier["burst"][window]
                link["crowd"][window] = earlier["crowd"][window]
                link["size"][window] = earlier["size"][window]
                link["cusum"][window] = earlier["cusum"][window]
                if window and _is_repeat(tables, edges, index, previous, row, window):
                    continue
                if link["predicts"][window] or link["cusum"][window]:
                    payoff = _payoff(tables, edges, index, previous, row, window)
                    cusum = min(max(link["cusum"][window] + log(payoff), 0.0), threshold + _MAX_OVERSHOOT)
                    link["cusum"][window] = cusum
                    link["predicted"][window] = payoff > _MIN_PREDICTED_RATIO
                    if cusum >= threshold and _is_dense(tables, edges, index, window):
                        count = _report(tables, edges, index, window, flags, count)
            _add_to_crowd(tables, edges, index, link, window)
    return end, count
