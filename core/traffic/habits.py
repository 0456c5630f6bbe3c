"""What is usual at an hour: the medians of the same hour on earlier days and weeks."""

import numpy as np

from shiftwatch.core.arrays import Array, Row, Table, inline, kernel, larger, row_type, smaller

SPANS = np.array([3.0, 30.0, 360.0])
"""The scales of a rate, in minutes."""
SCALES = len(SPANS)
_DAYS, _WEEKS, WEEK = 14, 4, 168
HOURS = _WEEKS * WEEK + 2
HOUR = row_type(high=(np.float32, SCALES), low=(np.float32, SCALES), edges=np.float32)
"""The extremes of the rate in one hour, and its count of edges."""

# Yesterday's high counts for this much less than a habit.
_YESTERDAY = 1.25
# The days are sorted in all these lanes at once: the highs, the lows and the count.
_LOWS, _EDGES, _LANES = SCALES, 2 * SCALES, 8
_SORTED = 64


@kernel
def new_days() -> Array:
    """Room for `expect` to work in. Even days are in one row, and odd days in the other."""
    return np.zeros((2, _SORTED + _LANES), np.float32)


@inline
def _day(days: Array, k: int, lane: int) -> float:
    return np.float64(days[np.uint64(k & 1), np.uint64((k >> 1) * _LANES + lane)])


@inline
def _middle(days: Array, count: int, lane: int) -> float:
    return (_day(days, (count - 1) // 2, lane) + _day(days, count // 2, lane)) / 2


@inline
def _sort(days: Array, count: int) -> None:
    """By exchanging neighbours, which takes no branches. What lies past `count` is infinite."""
    even, odd, later = days[0], days[1], days[0, _LANES:]
    size = _SORTED if count > _SORTED // _LANES else _SORTED // 2
    for _ in range((count + 1) // 2):
        for k in range(size):
            even[k], odd[k] = smaller(even[k], odd[k]), larger(even[k], odd[k])
        for k in range(size):
            odd[k], later[k] = smaller(odd[k], later[k]), larger(odd[k], later[k])


@inline
def _gather(days: Array, hours: Table, age: int, period: int, count: int) -> None:
    """The hours either side count too, since no habit is punctual."""
    for k in range(days.shape[1]):
        days[0, k] = days[1, k] = np.inf
    for k in range(count):
        then, half, at = age - (k + 1) * period, np.uint64(k & 1), max(k >> 1, 0) * _LANES
        place = then % HOURS
        before, after = place - 1 if place else (HOURS - 1) * (then > 0), (place + 1) * (place < HOURS - 1)
        a, b, c = hours[np.uint64(before)], hours[np.uint64(place)], hours[np.uint64(after)]
        for scale in range(SCALES):
            days[half, at + scale] = larger(larger(a["high"][scale], b["high"][scale]), c["high"][scale])
            days[half, at + _LOWS + scale] = smaller(smaller(a["low"][scale], b["low"][scale]), c["low"][scale])
        days[half, at + _EDGES] = b["edges"]


@inline
def _first_day(clock: Row, hours: Table, age: int) -> None:
    """There is no yesterday. Anything seen before the last hour is usual."""
    seen, edges = max(age - 1, 1), np.float32(0)
    for scale in range(SCALES):
        high, low = 0.0, np.inf
        for then in range(seen):
            high, low = max(high, hours[then]["high"][scale]), min(low, hours[then]["low"][scale])
        clock["high"][scale] = clock["summit"][scale] = clock["habit"][scale] = high
        clock["low"][scale] = low
    for then in range(seen):
        edges += hours[then]["edges"]
    clock["usual"] = edges / (60 * seen - clock["born"] % 60)


@inline
def _summits(clock: Row, hours: Table, age: int, days: Array) -> None:
    count = min(age // 24, _DAYS)
    days[:] = np.inf
    for k in range(count):
        for scale in range(SCALES):
            high = 0.0
            for then in range(age - 24 * (k + 1), age - 24 * k):
                high = larger(high, hours[then % HOURS]["high"][scale])
            days[k & 1, (k >> 1) * _LANES + scale] = high
    _sort(days, count)
    for scale in range(SCALES):
        clock["summit"][scale] = _middle(days, count, scale)


@kernel
def expect(clock: Row, hours: Table, days: Array) -> None:
    """Sets the clock's `high`, `low`, `habit`, `summit` and `usual` for the hour that starts now."""
    age = clock["minute"] // 60 - clock["born"] // 60
    if age < 24:
        if clock["way"] < 0:
            _first_day(clock, hours, age)
        return
    if age % 24 == 0:
        _summits(clock, hours, age, days)
    count = min(age // 24, _DAYS)
    _gather(days, hours, age, 24, count)
    # What came at this hour yesterday is no news today. It is not held against today's lows, though.
    for scale in range(SCALES):
        clock["high"][scale] = _day(days, 0, scale) / _YESTERDAY
    _sort(days, count)
    for scale in range(SCALES):
        clock["habit"][scale], clock["low"][scale] = _middle(days, count, scale), _middle(days, count, _LOWS + scale)
        clock["high"][scale] = max(clock["high"][scale], clock["habit"][scale])
    clock["usual"] = _middle(days, count, _EDGES) / 60
    count = min(age // WEEK, _WEEKS)
    if not count:
        return
    _gather(days, hours, age, WEEK, count)
    _sort(days, count)
    for scale in range(SCALES):
        # A weekly habit is one that most weeks had.
        high, low = _day(days, (count - 1) // 2, scale), _day(days, count // 2, _LOWS + scale)
        clock["habit"][scale], clock["high"][scale] = max(high, clock["habit"][scale]), max(high, clock["high"][scale])
        clock["low"][scale] = min(low, clock["low"][scale])
    if count > 2:
        clock["usual"] = _middle(days, count, _EDGES) / 60
