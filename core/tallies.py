"""Counting the ids in a stretch of events, without sorting them."""

import numpy as np

from shiftwatch.core.arrays import Array, Ids, Ints, kernel

_MULTIPLIER, _WORD = np.uint64(0x9E3779B97F4A7C15), np.uint64(64)


@kernel
def first_places(values: Array) -> Ids:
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
def counted(ids: Ids, cut: int) -> Ids:
    """Two rows, for before `cut` and from there on. Each id's counts stand where it first appears."""
    places, counts = first_places(ids), np.zeros((2, len(ids)), np.int32)
    for k in range(len(ids)):
        counts[np.uint64(k >= cut), np.uint64(places[k])] += 1
    return counts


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


@kernel
def numbered(values: Ints) -> tuple[Ints, Ints]:
    """The distinct values in order of appearance, and each value's number among them."""
    places, kept, numbers, count = first_places(values), np.empty_like(values), np.empty_like(values), 0
    for k in range(len(values)):
        kept[count], numbers[k] = values[k], count
        numbers[k], count = numbers[places[k]], count + (places[k] == k)
    return kept[:count], numbers


def distinct(ids: Ids) -> int:
    return int(np.count_nonzero(counted(ids, 0)[1]))


def busiest(ids: Ids, most: int) -> tuple[tuple[int, int], ...]:
    """Each with its count."""
    places = largest(counts := counted(ids, 0)[1], most, 1.0)
    return tuple(zip(ids[places].tolist(), counts[places].tolist(), strict=True))
