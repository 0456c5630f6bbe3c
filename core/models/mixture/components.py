"""The mixture's components: the probability that each gives to an edge's target, from the edges before it."""

from typing import Annotated

import numpy as np

from shiftwatch.core.models.attachment.network import IN, NEW, OUT, RHO, Choices
from shiftwatch.core.native.arrays import (
    Array,
    Ids,
    Row,
    Table,
    grown,
    inline,
    kernel,
    prefetch,
    prefetch_whole,
    row_type,
)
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
_RANK_WEIGHTS = (2**20 // np.arange(1, _CONTACTS + 1)).astype(np.int32)
"""A contact's weight is 1/rank. They are whole numbers, so that their sum can be vectorised exactly."""
_RANK_SCALES = np.append(0, 1 / np.cumsum(_RANK_WEIGHTS))
"""By the number of contacts, the factor that makes their weights sum to one."""
_PREFETCH_EDGES = 8

_SLOT = row_type(
    targets=(np.int32, _CONTACTS),
    senders=(np.int32, _CONTACTS),
    attended=np.int64,
    attention=(np.float32, 2),
    owner=np.int32,
    sent=np.int8,
    received=np.int8,
    used=np.bool_,
)
"""One account's recent past. Contacts come latest first, and `sent` and `received` count them.

`attention` is its decayed count of edges received, as of the edge `attended`. `used` is the mark of the clock
algorithm, which chooses the slot to replace.
"""


class Components(Stateful):
    """What the components know of a stream's recent edges. The work per edge is constant."""

    slots: Annotated[Table, _SLOT, IdColumns(("owner", "targets", "senders"), weak=True)]
    slot_of: Annotated[Ids, ById()]
    """An account's slot, if that slot's owner is still the account."""
    hand: int
    """The number of slots that the clock algorithm has passed."""
    edges: int

    def __init__(self) -> None:
        self.slots = np.zeros(0, _SLOT)
        self.slot_of = np.zeros(0, np.int32)
        self.hand = 0
        self.edges = 0

    def add(self, sources: Ids, targets: Ids, choices: Choices, earlier: int, chances: Array, kinds: Array) -> None:
        """Fills in each edge's `chances` by component, and its kind of sender. The network had `earlier` edges."""
        accounts = int(max(sources.max(), targets.max())) + 1
        self.slot_of = grown(self.slot_of, accounts)
        self.slots = grown(self.slots, min(self.hand + min(accounts, 2 * len(sources)), _MAX_SLOTS))
        _from_degrees(sources, targets, *choices.columns, earlier, chances, kinds)
        self.hand = _from_recent(self.slots, self.slot_of, self.hand, self.edges, sources, targets, chances, kinds)
        self.edges += len(sources)

    def values_to_save(self) -> dict[str, Table]:
        return {"slots": self.slots[: min(self.hand, _MAX_SLOTS)]}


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
def _claim(slots: Table, slot_of: Ids, hand: int, account: int) -> int:
    """Sees to it that an account has a slot. Returns the clock's hand."""
    slot = slots[slot_of[account]]
    if hand == 0 or slot["owner"] != account:
        while slots[hand % _MAX_SLOTS]["used"]:
            slots[hand % _MAX_SLOTS]["used"] = False
            hand += 1
        slot_of[account] = hand % _MAX_SLOTS
        slot = slots[hand % _MAX_SLOTS]
        for rank in range(_CONTACTS):
            slot["targets"][rank] = -1
            slot["senders"][rank] = -1
        slot["attention"][0] = 0
        slot["attention"][1] = 0
        slot["owner"] = account
        slot["sent"] = 0
        slot["received"] = 0
        return hand + 1
    slot["used"] = True
    return hand


@inline
def _contact_chance(contacts: Ids, count: int, target: int) -> float:
    weight = np.int32(0)
    for rank in range(_CONTACTS):
        weight = np.int32(weight + (_RANK_WEIGHTS[rank] if contacts[rank] == target else np.int32(0)))
    return float(weight * _RANK_SCALES[count])


@inline
def _push(contacts: Ids, account: int) -> None:
    for rank in range(_CONTACTS - 1, 0, -1):
        contacts[rank] = contacts[rank - 1]
    contacts[0] = account


@inline
def _attend(slot: Row, edge: int, scale: int) -> float:
    """Gives an account one more edge's attention on one time scale. Returns the share of attention that it had."""
    attention = slot["attention"][scale] * _DECAY[min(edge - slot["attended"], _MAX_AGE), scale]
    slot["attention"][scale] = attention + 1
    total = (1 - _DECAY[min(max(edge, 1), _MAX_AGE), scale]) * (_LIFETIMES[scale] - 0.5)
    return float(attention / total)


@kernel
def _from_recent(
    slots: Table, slot_of: Ids, hand: int, edges: int, sources: Ids, targets: Ids, chances: Array, kinds: Array
) -> int:
    """The components that need the recent past: trending, repeat and reply. Returns the clock's hand."""
    for k in range(len(sources)):
        further = min(k + 2 * _PREFETCH_EDGES, len(sources) - 1)
        prefetch(slot_of, sources[further])
        prefetch(slot_of, targets[further])
        ahead = min(k + _PREFETCH_EDGES, len(sources) - 1)
        prefetch_whole(slots, slot_of[sources[ahead]])
        prefetch_whole(slots, slot_of[targets[ahead]])
        source = sources[k]
        target = targets[k]
        hand = _claim(slots, slot_of, hand, source)
        hand = _claim(slots, slot_of, hand, target)
        sender = slots[slot_of[source]]
        receiver = slots[slot_of[target]]
        chances[k, 4] = _attend(receiver, edges + k, 0)
        chances[k, 5] = _attend(receiver, edges + k, 1)
        receiver["attended"] = edges + k
        chances[k, 6] = _contact_chance(sender["targets"], sender["sent"], target)
        chances[k, 7] = _contact_chance(sender["senders"], sender["received"], target)
        kind = (sender["sent"] > 0) + 2 * (sender["received"] > 0)
        kinds[k] = kind if kind else kinds[k]
        _push(sender["targets"], target)
        sender["sent"] = min(sender["sent"] + 1, _CONTACTS)
        if source != target:
            _push(receiver["senders"], source)
            receiver["received"] = min(receiver["received"] + 1, _CONTACTS)
    return hand
