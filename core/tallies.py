"""Counting the ids in a stretch of events, without sorting them."""

import numpy as np

from shiftwatch.core.arrays import Array, Ids, Ints, kernel

_MULTIPLIER, _WORD = np.uint64(0x9E3779B97F4A7C15), np.uint64(64)


@kernel
def _first_places(values: Array) -> Ids:
    """For each value, where it first appears."""
    bits = 4
    while 2**bits < 2 * len(values):
        bits += 1
    slots, places = np.full(2**bits, -1, np.int32), np.empty(len(values), np.int32)
    shift, mask = _WORD - np.uint64(bits), np.uint64(len(slots) - 1)
    for k in range(len(values)):
        slot = np.uint64(values[k]) * _MULTIPLIER >> shift
        # An empty slot is taken to hold this very value, so that being new costs no branch.
        place = k if slots[slot] < 0 else slots[slot]
        while values[np.uint64(place)] != values[k]:
            slot = (slot + np.uint64(1)) & mask
            place = k if slots[slot] < 0 else slots[slot]
        slots[slot] = places[k] = place
    return places


@kernel
def numbered(values: Ints) -> tuple[Ints, Ids]:
    """The distinct values in order of appearance, and each value's number among them."""
    places, kept, numbers, count = _first_places(values), np.empty_like(values), np.empty(len(values), np.int32), 0
    for k in range(len(values)):
        kept[np.uint64(count)], numbers[k] = values[k], count
        numbers[k], count = numbers[np.uint64(places[k])], count + (places[k] == k)
    return kept[:count], numbers


@kernel
def counted(ids: Ids, cut: int) -> tuple[Ids, Ids, Ids]:
    """The distinct ids in order of appearance, and their counts before `cut` and from there on."""
    places, kept, count = _first_places(ids), np.empty_like(ids), np.uint64(0)
    before, after = np.zeros(len(ids), np.int32), np.zeros(len(ids), np.int32)
    for place in places[:cut]:
        before[np.uint64(place)] += 1
    for place in places[cut:]:
        after[np.uint64(place)] += 1
    for k in range(len(ids)):
        kept[count], before[count], after[count] = ids[k], before[k], after[k]
        count += np.uint64(places[k] == k)
    return kept[:count], before[:count], after[:count]


@kernel
def largest(values: Array, most: int, least: float) -> Ints:
    """The places of the largest values that reach `least`. Of equal ones the earlier comes first."""
    top, found = np.zeros(most + 1, np.int64), 0
    for k in range(len(values)):
        if values[k] > values[top[most - 1]] if found == most else values[k] >= least:
            at = found
            while at and values[top[at - 1]] < values[k]:
                top[at], at = top[at - 1], at - 1
            top[at], found = k, min(found + 1, most)
    return top[:found]


def distinct(ids: Ids) -> int:
    return len(counted(ids, 0)[0])


def busiest(ids: Ids, most: int) -> tuple[tuple[int, int], ...]:
    """Each with its count."""
    kept, _, counts = counted(ids, 0)
    places = largest(counts, most, 1.0)
    return tuple(zip(kept[places].tolist(), counts[places].tolist(), strict=True))
