"""The mixture's components: the probability that each gives to an edge's target, from the edges before it."""

from typing import Annotated

import numpy as np

from shiftwatch.core.models.attachment.network import IN, NEW, OUT, RHO, Choices
from shiftwatch.core.native.arrays import Array, Ids, Row, Table, borrowed, grown, inline, kernel, prefetch, row_type
from shiftwatch.core.native.state import ById, IdColumns, Stateful

MECHANISMS = ("new", "self", "degree", "uniform", "trending", "repeat", "reply")
FROM_RECENT_PAST = ("trending", "repeat", "reply")
"""The mechanisms that the papers' model lacks."""
MECHANISM_OF = np.array([0, 1, 2, 3, 4, 4, 5, 6])
"""Each component's mechanism. `trending` has a component for each of two time scales."""
COMPONENTS = len(MECHANISM_OF)
SENDER_KINDS = 5
"""The mixture has weights for each kind of sender: new; known to have sent, received, or both; and any other."""

_CONTACTS = 32
"""The number of an account's latest targets, and of its latest senders, that are kept."""
_MAX_SLOTS = 16_384
"""The most accounts whose contacts and attention are kept. A new one replaces one that has been idle."""
_LIFETIMES = np.array([30.0, 1000.0])
"""The numbers of edges over which attention falls by a factor of e."""
_MAX_AGE = 8191
"""Attention that is this number of edges old is taken to be gone."""
_DECAY = np.exp(-np.arange(_MAX_AGE + 1)[:, None] / _LIFETIMES).astype(np.float32)
_DECAY[(_DECAY[-1, -1] > _DECAY) | (np.arange(_MAX_AGE + 1) == _MAX_AGE)[:, None]] = 0
_PER_ATTENTION = 1 / ((1 - _DECAY[np.maximum(np.arange(_MAX_AGE + 1), 1)]) * (_LIFETIMES - 0.5))
"""By the stream's age, the inverse of the attention that all accounts have together."""
_PHASES = np.arange(2 * _CONTACTS)[:, None]
"""A ring of contacts is written in turn. Its phase counts the writes, and after the last goes back to `_CONTACTS`."""
_PLACES = np.arange(_CONTACTS)
_WEIGHTS = np.where(_PLACES < _PHASES, 2**20 // (1 + (_PHASES - 1 - _PLACES) % _CONTACTS), 0).astype(np.int32)
"""By phase, each place's weight of 1/rank. They are whole numbers, so that their sum can be vectorised exactly."""
_PER_WEIGHT = 1 / np.maximum(_WEIGHTS.sum(axis=1), 1)
_TARGETS, _SENDERS = range(2)
_PREFETCH_EDGES = 8

_SLOT = row_type(
    attention=(np.float32, 2),
    attended=np.uint32,
    owner=np.int32,
    first=(np.int32, 2),
    ring=(np.uint16, 2),
    phase=(np.uint8, 2),
    used=np.bool_,
)
"""One account's recent past.

`attention` is its decayed count of edges received, as of the edge `attended`. The next three are for its targets and
for its senders. Most accounts have one contact at most, so only a second gets them a `ring`. `used` is the mark of the
clock algorithm, which chooses the slot to replace.
"""
_RING = row_type(contacts=(np.int32, _CONTACTS))


class Components(Stateful):
    """What the components know of a stream's recent edges. The work per edge is constant."""

    slots: Annotated[Table, _SLOT, IdColumns(("owner", "first"), weak=True)]
    slot_of: Annotated[Array, ById()]
    """An account's slot, if that slot's owner is still the account."""
    hand: int
    """The number of slots that the clock algorithm has passed."""
    rings: Annotated[Table, _RING, IdColumns(("contacts",), weak=True)]
    free: Array
    """A stack of the rings that no slot has. Its first entry is their number."""
    edges: int

    def __init__(self) -> None:
        self.slots = np.zeros(0, _SLOT)
        self.slot_of = np.zeros(0, np.uint16)
        self.hand = 0
        self.rings = np.zeros(0, _RING)
        self.free = np.zeros(1, np.uint16)
        self.edges = 0

    def add(self, sources: Ids, targets: Ids, choices: Choices, earlier: int, chances: Array, kinds: Array) -> None:
        """Fills in each edge's `chances` by component, and its kind of sender. The network had `earlier` edges."""
        self.slot_of = grown(self.slot_of, int(max(sources.max(), targets.max())) + 1)
        _from_degrees(sources, targets, *choices.columns, earlier, chances, kinds)
        done = 0
        while done < len(sources):
            self._make_room(len(sources) - done)
            tables = self.slots, self.slot_of, self.rings, self.free
            rest = (column[done:] for column in (sources, targets, chances, kinds))
            self.hand, read = _from_recent(*tables, self.hand, self.edges, *rest)
            self.edges += read
            done += read

    def _make_room(self, edges: int) -> None:
        """Makes room for at least the next of these edges, and probably for many."""
        accounts = len(self.slot_of)
        if len(self.slots) < min(self.hand + 2, _MAX_SLOTS):
            wanted = max(min(self.hand + 2 * edges, accounts), self.hand) + 2
            self.slots = grown(self.slots, wanted)[:_MAX_SLOTS].copy()
        if self.free[0] < 2:
            earlier = len(self.rings)
            self.rings = grown(self.rings, earlier + 2 + min(edges, accounts, _MAX_SLOTS) // 4)
            spare = np.append(self.free[1 : 1 + self.free[0]], np.arange(earlier, len(self.rings)))
            self.free = grown(np.append(len(spare), spare).astype(np.uint16), 1 + len(self.rings))


@kernel
def _from_degrees(
    sources: Ids, targets: Ids, degrees: Ids, means: Array, scenarios: Array, earlier: int, chances: Array, kinds: Array
) -> None:
    """The components that need only the network: new, self, degree and uniform."""
    directed = degrees.shape[1] > OUT
    for k in range(len(sources)):
        degree = degrees[k, IN]
        per_edge = (degree != NEW) / max(earlier + k, 1)
        chances[k, 0] = (degree == NEW) & (scenarios[k] != RHO)
        chances[k, 1] = sources[k] == targets[k]
        chances[k, 2] = degree * per_edge
        chances[k, 3] = means[k, IN] * per_edge
        kinds[k] = (SENDER_KINDS - 1) * (directed and degrees[k, OUT] != NEW)


@inline
def _claim(slots: Table, slot_of: Array, free: Array, hand: int, account: int) -> int:
    """Sees to it that an account has a slot. Returns the clock's hand."""
    slot = slots[slot_of[account]]
    if hand and slot["owner"] == account:
        slot["used"] = True
        return hand
    while slots[hand % _MAX_SLOTS]["used"]:
        slots[hand % _MAX_SLOTS]["used"] = False
        hand += 1
    slot_of[account] = hand % _MAX_SLOTS
    slot = slots[hand % _MAX_SLOTS]
    slot["owner"] = account
    for k in range(2):
        if slot["phase"][k] > 1:
            free[0] += 1
            free[free[0]] = slot["ring"][k]
        slot["phase"][k] = 0
        slot["attention"][k] = 0
    return hand + 1


@inline
def _contact_chance(slot: Row, role: int, rings: Table, target: int) -> float:
    phase = slot["phase"][role]
    if phase < 2:
        return 1.0 if (phase == 1) & (slot["first"][role] == target) else 0.0
    contacts = rings[slot["ring"][role]]["contacts"]
    weight = np.int32(0)
    for place in range(_CONTACTS):
        weight = np.int32(weight + _WEIGHTS[phase, place] * (contacts[place] == target))
    return float(weight * _PER_WEIGHT[phase])


@inline
def _add_contact(slot: Row, role: int, rings: Table, free: Array, account: int) -> None:
    phase = slot["phase"][role]
    slot["phase"][role] = phase + 1 if phase + 1 < 2 * _CONTACTS else _CONTACTS
    if phase == 0:
        slot["first"][role] = account
        return
    if phase == 1:
        slot["ring"][role] = free[free[0]]
        free[0] -= 1
        rings[slot["ring"][role]]["contacts"][0] = slot["first"][role]
    rings[slot["ring"][role]]["contacts"][phase % _CONTACTS] = account


@inline
def _attend(slot: Row, edge: int, scale: int) -> float:
    """Gives an account one more edge's attention on one time scale. Returns the share of attention that it had."""
    attention = slot["attention"][scale] * _DECAY[min((edge - slot["attended"]) % 2**32, _MAX_AGE), scale]
    slot["attention"][scale] = attention + 1
    return float(attention * _PER_ATTENTION[min(edge, _MAX_AGE), scale])


@kernel
def _from_recent(
    slots: Table,
    slot_of: Array,
    rings: Table,
    free: Array,
    hand: int,
    edges: int,
    sources: Ids,
    targets: Ids,
    chances: Array,
    kinds: Array,
) -> tuple[int, int]:
    """The components that need the recent past: trending, repeat and reply.

    It stops if it runs out of slots or rings. Returns the clock's hand, and the number of edges read.
    """
    slots = borrowed(slots)
    slot_of = borrowed(slot_of)
    rings = borrowed(rings)
    free = borrowed(free)
    for k in range(len(sources)):
        if free[0] < 2 or len(slots) < min(hand + 2, _MAX_SLOTS):
            return hand, k
        further = min(k + 2 * _PREFETCH_EDGES, len(sources) - 1)
        prefetch(slot_of, sources[further])
        prefetch(slot_of, targets[further])
        ahead = min(k + _PREFETCH_EDGES, len(sources) - 1)
        prefetch(slots, slot_of[sources[ahead]])
        prefetch(slots, slot_of[targets[ahead]])
        source = sources[k]
        target = targets[k]
        hand = _claim(slots, slot_of, free, hand, source)
        hand = _claim(slots, slot_of, free, hand, target)
        sender = slots[slot_of[source]]
        receiver = slots[slot_of[target]]
        chances[k, 4] = _attend(receiver, edges + k, 0)
        chances[k, 5] = _attend(receiver, edges + k, 1)
        receiver["attended"] = edges + k
        chances[k, 6] = _contact_chance(sender, _TARGETS, rings, target)
        chances[k, 7] = _contact_chance(sender, _SENDERS, rings, target)
        kind = (sender["phase"][_TARGETS] > 0) + 2 * (sender["phase"][_SENDERS] > 0)
        kinds[k] = kind if kind else kinds[k]
        _add_contact(sender, _TARGETS, rings, free, target)
        if source != target:
            _add_contact(receiver, _SENDERS, rings, free, source)
    return hand, len(sources)
