"""Hash tables that map names to consecutive ids, with no Python object per name."""

import secrets
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from shiftwatch.core.native.arrays import (
    Array,
    Flags,
    Ids,
    Immutable,
    Ints,
    borrowed,
    grown,
    inline,
    kernel,
    prefetch,
)
from shiftwatch.core.native.state import Stateful
from shiftwatch.core.native.text import Text, append, gathered, same, word_at

UNKNOWN = -1
"""The id of a name that is not in the table."""
NO_NAME = -1
"""In a column of accepted events: no context, no team, or no further member of a line-up."""
UNDATED = -(2**31)
"""In `Activity`, the period of a name that has none yet. It is the smallest int32."""

_SEED = np.uint64(secrets.randbits(64))
"""The hash's seed. It differs by process, so that names cannot be crafted to collide. Ids do not depend on it."""
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
"""2**64 over the golden ratio, the usual multiplier for multiplicative hashing."""
_HALF_WORD = np.uint64(32)
"""Half of a 64-bit word, in bits."""
_MAX_LOAD = 0.7
"""The share of the slots that may be in use before the table grows."""
_PREFETCH_NAMES = 8
"""The number of names between the stages of prefetching in `_intern`."""
_HASH_STEP_BYTES = 7
"""The bytes hashed at a time. With eight, a difference in the top bit could be cancelled whatever the seed."""
ERASED = "deleted-account-"
_ERASED = ERASED.encode()
_NONE_GONE = np.zeros(0, np.bool_)
_NO_SLOTS = np.zeros((0, 2), np.uint32)


class Activity(NamedTuple):
    """The periods in which names are seen, for `NameTable.ids`."""

    seen: Ids
    """By id, the period of its last event. It is updated, and must have room for the new ids."""
    periods: Ids
    """The period in which each name is seen now."""
    cutoffs: Ints
    """For each name: if it was last seen before this period, it is forgotten and gets a new id."""

    def repeated(self, rows: Ints, counts: Ints | int) -> "Activity":
        """Turns an entry for each event into one for each name. Only `rows` are kept, which have `counts` names."""
        return Activity(self.seen, np.repeat(self.periods[rows], counts), np.repeat(self.cutoffs[rows], counts))


_NO_ACTIVITY = Activity(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0, np.int64))


class NameTable(Stateful):
    """A hash table from names to consecutive ids, with open addressing and linear probing.

    A slot holds a 32-bit hash of a name, called its tag, and the name's id plus one. A forgotten name keeps its id and
    its text, but is no longer found: if the name comes again, it gets a new id.
    """

    text: Array
    bounds: Ints
    _gone: Flags

    def __init__(self) -> None:
        self.text, self.bounds, self.count = np.zeros(0, np.uint8), np.zeros(1, np.int64), 0
        self.forgotten = 0
        self._gone, self._slots = _NONE_GONE, _NO_SLOTS

    def __getitem__(self, number: int) -> str:
        return self.text[self.bounds.item(number) : self.bounds.item(number + 1)].tobytes().decode()

    @property
    def remembered(self) -> int:
        return self.count - self.forgotten

    @property
    def gone(self) -> Flags:
        """For each id, whether its name is forgotten."""
        self._gone = grown(self._gone, self.count)
        return self._gone[: self.count]

    def ids(self, names: Text, limit: int, activity: Activity | None = None) -> Ids:
        """The id of each name. A new name gets the next id if fewer than `limit` are remembered, or else `UNKNOWN`."""
        text, bounds = names
        ids, done = np.full(len(bounds) - 1, UNKNOWN, np.int32), 0
        hashes, dating = _hashes(text, bounds, _SEED), activity or _NO_ACTIVITY
        self._gone = grown(self._gone, self.count + len(ids)) if activity else self._gone
        while done < len(ids):
            if self.count >= int(_MAX_LOAD * len(self._slots)):
                self._rehash()
            room = int(_MAX_LOAD * len(self._slots))
            self.bounds = grown(self.bounds, min(self.count + len(ids) - done, room) + 1)
            self.text = grown(self.text, int(self.bounds[self.count] + bounds[-1] - bounds[done]))
            table, most = (self._slots, self.text, self.bounds, self._gone, self.count), limit + self.forgotten
            done, self.count, expired = _intern(*table, room, most, text, bounds, hashes, ids, done, dating)
            self.forgotten += expired
        return ids

    def texts(self, ids: Ints) -> Text:
        return gathered(self.text, self.bounds[ids], self.bounds[ids + 1] - self.bounds[ids])

    def forget(self, ids: Ints) -> None:
        self.gone[ids], self.forgotten = True, self.forgotten + len(ids)
        if len(self._slots):
            _hide_slots(self._slots, _hashes(*self.texts(ids), _SEED), ids)

    def erased(self, ids: Ids) -> "NameTable":
        """The table to go on with, in which placeholders stand for these names. This one can still give its names."""
        table = copy(self)
        table.text = self.text.copy()
        for number in ids.tolist():
            start, end = self.bounds[number : number + 2].tolist()
            placeholder = _ERASED + str(number).zfill(end - start - len(_ERASED)).encode()
            table.text[start:end] = np.frombuffer(placeholder[start - end :], np.uint8)
        return table

    @staticmethod
    def of(names: Text, gone: Flags = _NONE_GONE) -> "NameTable":
        """A table of these names, numbered in the order given. `gone` marks those that are forgotten."""
        table = NameTable()
        table.load({"text": names[0], "bounds": names[1], "gone": gone})
        return table

    def only(self, kept: Ints) -> "NameTable":
        """A new table of the names with these ids, numbered in the order given."""
        return NameTable.of(self.texts(kept), self.gone[kept])

    def values_to_save(self) -> dict[str, Any]:
        return {
            "text": self.text[: self.bounds[self.count]].view(Immutable),
            "bounds": self.bounds[: self.count + 1].view(Immutable),
            "_gone": self._gone[: self.count],
        }

    def after_load(self) -> None:
        self.count = len(self.bounds) - 1
        self.forgotten = int(np.count_nonzero(self._gone))
        self._slots = _NO_SLOTS

    def _rehash(self) -> None:
        """Moves to more slots. Slots are not saved, so after `load` they are rebuilt from the names."""
        old, self._slots = self._slots, np.zeros((max(int(self.count / _MAX_LOAD * 1.6), 64), 2), np.uint32)
        if self.count and not len(old):
            tags = _hashes(self.text, self.bounds[: self.count + 1], _SEED)
            ids_plus_one = np.arange(1, self.count + 1, dtype=np.uint32)
            old = np.stack([tags ^ self.gone if self.forgotten else tags, ids_plus_one], 1)
        _reinsert(old, self._slots)


class RecentNames(Stateful):
    """A bounded set that remembers at least the latest `size` names.

    Names go into the newer of two tables. When that table is full, it replaces the older one.
    """

    older: NameTable
    newer: NameTable

    def __init__(self, size: int) -> None:
        self.size, self.older, self.newer = size, NameTable(), NameTable()

    def fresh(self, names: Text) -> Array:
        """Adds the names, and returns for each whether it had not been seen recently."""
        text, bounds = names
        parts = []
        while len(bounds) > 1:
            known = self.newer.count
            ids = self.newer.ids((text, bounds), self.size)
            fit = int(np.append(ids, UNKNOWN).argmin())
            first_sight = ids[:fit] > np.maximum.accumulate(np.append(known - 1, ids[:fit]))[:-1]
            parts.append(first_sight & (self.older.ids((text, bounds[: fit + 1]), 0) == UNKNOWN))
            if fit < len(ids):
                self.older, self.newer = self.newer, NameTable()
            bounds = bounds[fit:]
        return np.concatenate(parts or [np.zeros(0, np.bool_)])


@kernel
def _hashes(text: Array, bounds: Array, seed: np.uint64) -> Array:
    """The 32-bit tag of each name."""
    hashes = np.empty(len(bounds) - 1, np.uint32)
    for k in range(len(hashes)):
        state = (seed + np.uint64(bounds[k + 1] - bounds[k])) * _MULTIPLIER
        for at in range(bounds[k], bounds[k + 1], _HASH_STEP_BYTES):
            state = (
                state ^ state >> _HALF_WORD ^ word_at(text, at, min(bounds[k + 1] - at, _HASH_STEP_BYTES))
            ) * _MULTIPLIER
        hashes[k] = ((state ^ state >> _HALF_WORD) * _MULTIPLIER) >> _HALF_WORD
    return hashes


@inline
def _home_slot(tag: int, size: int) -> int:
    """The first slot to probe for a tag. Slots are in tag order, so that rehashing writes from start to end."""
    return int(np.int64(np.uint64(tag) * np.uint64(size) >> _HALF_WORD))


@kernel
def _reinsert(old: Array, slots: Array) -> None:
    """Inserts every used slot of `old` into `slots`."""
    for k in range(len(old)):
        if old[k, 1]:
            slot = _home_slot(old[k, 0], len(slots))
            while slots[slot, 1]:
                slot = slot + 1 if slot + 1 < len(slots) else 0
            slots[slot, 0], slots[slot, 1] = old[k, 0], old[k, 1]


@kernel
def _hide_slots(slots: Array, hashes: Array, ids: Ints) -> None:
    """Flips a bit of each name's tag. The slot then matches no name, but probing still passes through it."""
    for k in range(len(ids)):
        slot = _home_slot(hashes[k], len(slots))
        while slots[slot, 1] != ids[k] + 1:
            slot = slot + 1 if slot + 1 < len(slots) else 0
        slots[slot, 0] ^= 1


@inline
def _likely_id(slots: Array, tag: int) -> int:
    """The id of the first name with this tag, or `UNKNOWN`. The text is not compared."""
    slot = _home_slot(tag, len(slots))
    while slots[slot, 1] and slots[slot, 0] != tag:
        slot = slot + 1 if slot + 1 < len(slots) else 0
    return int(np.int64(slots[slot, 1])) - 1


@inline
def _name_equals(stored: Array, stored_bounds: Ints, number: int, text: Array, start: int, length: int) -> bool:
    """Whether the stored name with id `number` equals `length` bytes of `text` from `start`."""
    own = stored_bounds[number]
    return bool(stored_bounds[number + 1] - own == length and same(stored, own, text, start, length))


@kernel
def _intern(
    slots: Array,
    stored: Array,
    stored_bounds: Ints,
    gone: Flags,
    count: int,
    room: int,
    limit: int,
    text: Array,
    bounds: Array,
    hashes: Array,
    ids: Ids,
    done: int,
    activity: Activity,
) -> tuple[int, int, int]:
    """Fills in `ids` from index `done` on, adding new names. Stops early once the table holds `room` names.

    Returns the number of input names that are done, the table's new count of names, and the number that it forgot.
    """
    slots = borrowed(slots)
    stored = borrowed(stored)
    stored_bounds = borrowed(stored_bounds)
    text = borrowed(text)
    dating, expired = len(activity.periods) > 0, 0
    for k in range(done, len(ids)):
        if count == room:
            return k, count, expired
        if k + 3 * _PREFETCH_NAMES < len(ids):
            # A lookup reads a slot, then a name's bounds, then its text. Each read is prefetched some names earlier.
            prefetch(slots, _home_slot(hashes[k + 3 * _PREFETCH_NAMES], len(slots)))
            ids[k + 2 * _PREFETCH_NAMES] = _likely_id(slots, hashes[k + 2 * _PREFETCH_NAMES])
            prefetch(stored_bounds, ids[k + 2 * _PREFETCH_NAMES])
            prefetch(stored, stored_bounds[max(ids[k + _PREFETCH_NAMES], 0)])
        start, length, slot = bounds[k], bounds[k + 1] - bounds[k], _home_slot(hashes[k], len(slots))
        if not dating and ids[k] != UNKNOWN and _name_equals(stored, stored_bounds, ids[k] + 0, text, start, length):
            continue
        ids[k] = UNKNOWN
        while slots[slot, 1]:
            number = int(np.int64(slots[slot, 1])) - 1
            if slots[slot, 0] == hashes[k] and _name_equals(stored, stored_bounds, number, text, start, length):
                if not (dating and UNDATED < activity.seen[number] < activity.cutoffs[k]):
                    ids[k] = number
                    break
                slots[slot, 0] ^= 1
                gone[number], expired = True, expired + 1
            slot = slot + 1 if slot + 1 < len(slots) else 0
        if ids[k] == UNKNOWN and count < limit + expired:
            end = stored_bounds[count]
            append(stored, end, text, start, length)
            ids[k], stored_bounds[count + 1], slots[slot, 0], slots[slot, 1] = count, end + length, hashes[k], count + 1
            count += 1
        if dating and ids[k] != UNKNOWN:
            # An event that has no period makes the name undated again, so that it counts from the next sweep.
            period = activity.periods[k]
            activity.seen[ids[k]] = period if period == UNDATED else max(activity.seen[ids[k]], period)
    return len(ids), count, expired


@kernel
def fingerprints(text: Array, bounds: Array) -> Array:
    """A 64-bit hash of each piece of text. It is the same in every process, and never 0."""
    prints = np.empty(len(bounds) - 1, np.uint64)
    for k in range(len(prints)):
        state = _MULTIPLIER
        for at in range(bounds[k], bounds[k + 1]):
            state = (state ^ state >> _HALF_WORD ^ np.uint64(text[at])) * _MULTIPLIER
        prints[k] = state | np.uint64(1)
    return prints
