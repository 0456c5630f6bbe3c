"""Names to consecutive ids, with no Python object per name."""

import secrets

import numpy as np

from shiftwatch.core.native.arrays import Array, Flags, Ids, Immutable, Ints, State, grown, inline, kernel, prefetch
from shiftwatch.core.native.text import Text, append, gathered, same, word_at

UNKNOWN = -1

# Ids do not depend on the hash, so it is free to differ by process. That keeps crafted names from colliding.
_SEED = np.uint64(secrets.randbits(64))
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)
_FULLEST = 0.7
_AHEAD = 8
# Bytes at a time. With eight, a difference in the top bit could be cancelled whatever the seed.
_HASHED = 7
_NOBODY, _NO_SLOTS = np.zeros(0, np.bool_), np.zeros((0, 2), np.uint32)


class NameTable:
    """Open addressing. A slot holds half of a name's hash, and its id plus one.

    A name that is forgotten keeps its id and its text, but is no longer found: if it comes again, it gets a new id.
    """

    def __init__(self) -> None:
        self.text, self.bounds, self.count = np.zeros(0, np.uint8), np.zeros(1, np.int64), 0
        self.forgotten = 0
        self._gone, self._slots = _NOBODY, _NO_SLOTS

    def __getitem__(self, number: int) -> str:
        return self.text[self.bounds[number] : self.bounds[number + 1]].tobytes().decode()

    @property
    def remembered(self) -> int:
        return self.count - self.forgotten

    @property
    def gone(self) -> Flags:
        """By id, whether it is forgotten."""
        self._gone = grown(self._gone, self.count)
        return self._gone[: self.count]

    def ids(self, names: Text, limit: int) -> Ids:
        """New names get the next ids while fewer than `limit` are remembered, and after that `UNKNOWN`."""
        text, bounds = names
        ids, done = np.full(len(bounds) - 1, UNKNOWN, np.int32), 0
        hashes, limit = _hashes(text, bounds, _SEED), limit + self.forgotten
        while done < len(ids):
            if self.count >= int(_FULLEST * len(self._slots)):
                self._rehash()
            room = int(_FULLEST * len(self._slots))
            self.bounds = grown(self.bounds, min(self.count + len(ids) - done, room) + 1)
            self.text = grown(self.text, int(self.bounds[self.count] + bounds[-1] - bounds[done]))
            table = (self._slots, self.text, self.bounds)
            done, self.count = _intern(*table, self.count, room, limit, text, bounds, hashes, ids, done)
        return ids

    def texts(self, ids: Ints) -> Text:
        return gathered(self.text, self.bounds[ids], self.bounds[ids + 1] - self.bounds[ids])

    def forget(self, ids: Ints) -> None:
        self.gone[ids], self.forgotten = True, self.forgotten + len(ids)
        if len(self._slots):
            _hide(self._slots, _hashes(*self.texts(ids), _SEED), ids)

    def only(self, kept: Ints) -> "NameTable":
        """A table of these names, numbered in this order."""
        text, bounds = self.texts(kept)
        (table := NameTable()).load({"text": text, "bounds": bounds, "gone": self.gone[kept]})
        return table

    def save(self) -> State:
        text, bounds = self.text[: self.bounds[self.count]], self.bounds[: self.count + 1]
        return {"text": text.view(Immutable), "bounds": bounds.view(Immutable), "gone": self._gone[: self.count]}

    def load(self, state: State) -> None:
        self.text, self.bounds = np.asarray(state["text"]), np.asarray(state["bounds"])
        self.count, self._gone, self._slots = len(self.bounds) - 1, state.get("gone", _NOBODY), _NO_SLOTS
        self.forgotten = int(np.count_nonzero(self._gone))

    def _rehash(self) -> None:
        old, self._slots = self._slots, np.zeros((max(int(self.count / _FULLEST * 1.6), 64), 2), np.uint32)
        if self.count and not len(old):
            tags = _hashes(self.text, self.bounds[: self.count + 1], _SEED)
            old = np.stack(
                [tags ^ self.gone if self.forgotten else tags, np.arange(1, self.count + 1, dtype=np.uint32)], 1
            )
        _move(old, self._slots)


class RecentNames:
    """Remembers the latest `size` names at least, in two generations."""

    def __init__(self, size: int) -> None:
        self.size, self.older, self.newer = size, NameTable(), NameTable()

    def fresh(self, names: Text) -> Array:
        """Which names were not seen recently."""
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

    def holds(self, names: Text) -> Array:
        return np.asarray((self.older.ids(names, 0) != UNKNOWN) | (self.newer.ids(names, 0) != UNKNOWN))

    def save(self) -> State:
        return {"older": self.older.save(), "newer": self.newer.save()}

    def load(self, state: State) -> None:
        self.older.load(state["older"])
        self.newer.load(state["newer"])


@kernel
def _hashes(text: Array, bounds: Array, seed: np.uint64) -> Array:
    hashes = np.empty(len(bounds) - 1, np.uint32)
    for k in range(len(hashes)):
        state = (seed + np.uint64(bounds[k + 1] - bounds[k])) * _MULTIPLIER
        for at in range(bounds[k], bounds[k + 1], _HASHED):
            state = (state ^ state >> _HALF ^ word_at(text, at, min(bounds[k + 1] - at, _HASHED))) * _MULTIPLIER
        hashes[k] = ((state ^ state >> _HALF) * _MULTIPLIER) >> _HALF
    return hashes


@inline
def _home(tag: int, size: int) -> int:
    """In the order of the tags, so that moving to a larger table writes it from start to end."""
    return int(np.int64(np.uint64(tag) * np.uint64(size) >> _HALF))


@kernel
def _move(old: Array, slots: Array) -> None:
    for k in range(len(old)):
        if old[k, 1]:
            slot = _home(old[k, 0], len(slots))
            while slots[slot, 1]:
                slot = slot + 1 if slot + 1 < len(slots) else 0
            slots[slot, 0], slots[slot, 1] = old[k, 0], old[k, 1]


@kernel
def _hide(slots: Array, hashes: Array, ids: Ints) -> None:
    """With a bit of its hash flipped, a slot matches no name, and still links the slots behind it."""
    for k in range(len(ids)):
        slot = _home(hashes[k], len(slots))
        while slots[slot, 1] != ids[k] + 1:
            slot = slot + 1 if slot + 1 < len(slots) else 0
        slots[slot, 0] ^= 1


@inline
def _likely(slots: Array, tag: int) -> int:
    """The id of the first name with this hash, or `UNKNOWN`."""
    slot = _home(tag, len(slots))
    while slots[slot, 1] and slots[slot, 0] != tag:
        slot = slot + 1 if slot + 1 < len(slots) else 0
    return int(np.int64(slots[slot, 1])) - 1


@inline
def _is(kept: Array, kept_bounds: Ints, number: int, text: Array, start: int, length: int) -> bool:
    own = kept_bounds[number]
    return bool(kept_bounds[number + 1] - own == length and same(kept, own, text, start, length))


@kernel
def _intern(
    slots: Array,
    kept: Array,
    kept_bounds: Ints,
    count: int,
    room: int,
    limit: int,
    text: Array,
    bounds: Array,
    hashes: Array,
    ids: Ids,
    done: int,
) -> tuple[int, int]:
    """Returns how many names are done, and the count. It stops early when the table has no more room."""
    for k in range(done, len(ids)):
        if count == room:
            return k, count
        if k + 3 * _AHEAD < len(ids):
            # A lookup waits on memory three times in turn, so each wait is begun some names earlier.
            prefetch(slots, _home(hashes[k + 3 * _AHEAD], len(slots)))
            ids[k + 2 * _AHEAD] = _likely(slots, hashes[k + 2 * _AHEAD])
            prefetch(kept_bounds, ids[k + 2 * _AHEAD])
            prefetch(kept, kept_bounds[max(ids[k + _AHEAD], 0)])
        start, length, slot = bounds[k], bounds[k + 1] - bounds[k], _home(hashes[k], len(slots))
        if ids[k] != UNKNOWN and _is(kept, kept_bounds, ids[k] + 0, text, start, length):
            continue
        ids[k] = UNKNOWN
        while slots[slot, 1]:
            number = int(np.int64(slots[slot, 1])) - 1
            if slots[slot, 0] == hashes[k] and _is(kept, kept_bounds, number, text, start, length):
                ids[k] = number
                break
            slot = slot + 1 if slot + 1 < len(slots) else 0
        if ids[k] == UNKNOWN and count < limit:
            end = kept_bounds[count]
            append(kept, end, text, start, length)
            ids[k], kept_bounds[count + 1], slots[slot, 0], slots[slot, 1] = count, end + length, hashes[k], count + 1
            count += 1
    return len(ids), count


@kernel
def fingerprints(text: Array, bounds: Array) -> Array:
    """The same in every process, and never 0."""
    prints = np.empty(len(bounds) - 1, np.uint64)
    for k in range(len(prints)):
        state = _MULTIPLIER
        for at in range(bounds[k], bounds[k + 1]):
            state = (state ^ state >> _HALF ^ np.uint64(text[at])) * _MULTIPLIER
        prints[k] = state | np.uint64(1)
    return prints
