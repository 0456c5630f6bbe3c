"""The table of the busiest accounts.

It is set-associative, as a CPU cache is: an account's id selects one set of four slots, and a new account evicts the
set's least active one.
"""

import numpy as np

from shiftwatch.core.native.arrays import (
    Ids,
    Ints,
    Row,
    Table,
    inline,
    row_type,
)

SPANS = 400 * 8 ** np.arange(5)
"""The time constants of the decay, in edges."""
SCALES = 3
"""The first three spans are tested for a rise. Each takes its baseline from the span two places further on."""
SETS = 1024
"""The number of sets in the table. An account belongs to the set `id % SETS`."""
WAYS = 4
"""The number of slots in a set."""
SET = row_type(nodes=(np.int32, WAYS), rows=(np.int16, WAYS))
"""One set. `nodes` holds each slot's account id plus one, or 0 if the slot is empty, and `rows` its row of `slots`.

A slot gets its row when it is first used, so a stream with few busy accounts takes little memory.
"""
_RECENT_SENDERS = 16
"""The size of a target's cache of recent senders. An edge from a cached sender is not counted again."""
SLOT = row_type(
    levels=(np.float64, len(SPANS)),
    since=np.int64,
    last=np.int64,
    last_time=np.int64,
    longest_gap=np.int32,
    muted=np.int16,
    alarmed=np.int64,
    senders=(np.uint16, _RECENT_SENDERS),
)
"""One account's state.

- `levels`: its sum of edge weights, for each span.
- `since`: the event count when it entered the table.
- `last`, `last_time`: the event count and timestamp at its last edge.
- `longest_gap`: the most edges of the stream between two of its own.
- `muted`: a bit for each scale at which it has raised an alarm. The bit clears when the rise is over.
- `alarmed`: the event count at its latest alarm.
- `senders`: fingerprints of its recent senders.
"""


def _slots_in_use(sets: Table, slots: Table) -> Table:
    """The slots that hold an account, in the order of their sets."""
    return slots.take(sets["rows"][sets["nodes"] > 0])


def _sets_of(nodes: Ids) -> Table:
    """The sets that have these `nodes`, for slots that are in the order of `_slots_in_use`."""
    sets = np.zeros(len(nodes), SET)
    sets["nodes"] = nodes
    sets["rows"][nodes > 0] = np.arange(np.count_nonzero(nodes))
    return sets


def renumbered(sets: Table, slots: Table, kept: Ints) -> tuple[Table, Table]:
    """The table with each account moved to the set of its new id. Where a set overflows, the most active stay."""
    nodes = sets["nodes"][sets["nodes"] > 0] - 1
    slots = _slots_in_use(sets, slots)
    rows = np.flatnonzero(np.isin(nodes, kept))
    numbers = np.searchsorted(kept, nodes[rows])
    order = np.lexsort((-slots["levels"][rows, SCALES - 1], numbers % SETS))
    groups = numbers[order] % SETS
    ways = np.arange(len(order)) - np.searchsorted(groups, groups)
    order = order[ways < WAYS]
    new_nodes = np.zeros((len(sets), WAYS), np.int32)
    new_nodes[groups[ways < WAYS], ways[ways < WAYS]] = numbers[order] + 1
    return _sets_of(new_nodes), slots[rows[order]]


@inline
def slot_of(sets: Table, node: int) -> int:
    """An account's row in `slots`, or -1 if it is not in the table."""
    group = sets[node % SETS]
    found = 0
    for way in range(WAYS):
        found += (group["nodes"][way] == node + 1) * (group["rows"][way] + 1)
    return found - 1


@inline
def admit(sets: Table, slots: Table, unused: int, node: int, now: int) -> int:
    """Gives an account the least active slot of its set, cleared. Returns its row, which is `unused` if it is new."""
    group = sets[node % SETS]
    lightest = 0
    least = np.inf
    for way in range(WAYS):
        level = slots[group["rows"][way]]["levels"][SCALES - 1] if group["nodes"][way] else 0.0
        if level < least:
            lightest = way
            least = level
    if not group["nodes"][lightest]:
        group["rows"][lightest] = unused
    group["nodes"][lightest] = node + 1
    slot = slots[group["rows"][lightest]]
    for span in range(len(SPANS)):
        slot["levels"][span] = 0.0
    for sender in range(_RECENT_SENDERS):
        slot["senders"][sender] = 0
    slot["since"] = slot["last"] = slot["alarmed"] = now
    slot["longest_gap"] = slot["muted"] = 0
    return int(group["rows"][lightest])


@inline
def is_recent_sender(slot: Row, sender: int) -> bool:
    """Adds a sender to the account's cache of recent senders, and returns whether it was already there."""
    place = sender % _RECENT_SENDERS
    mark = sender // _RECENT_SENDERS % 65_535 + 1
    repeated = slot["senders"][place] == mark
    slot["senders"][place] = mark
    return bool(repeated)
