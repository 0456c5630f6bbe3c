"""Running log-likelihood sums of the edge models, and their maxima.

A row of sums holds the five scenario counts, and then each attachment signal's log-likelihood at a grid of offsets δ.
Rows add, so any range of edges is the difference of two rows, and fitting the range costs a few operations. Here
`start` and `end` index rows, and a `place` is a fractional index into the grid. The attachment signals are numbered as
the columns of `Choices.degrees`, and the mix of scenarios comes after them.
"""

from math import exp, log, sqrt

import numpy as np

from shiftwatch.core.native.arrays import Floats, inline, kernel, subroutine

MIN_OFFSET = 1e-3
"""The smallest offset that can be estimated."""
MAX_OFFSET = 1e3
"""The largest offset that can be estimated."""
BLOCK = 50
"""The edges per row of running sums: far fewer than any detection delay, yet enough to make a check cheap per edge."""
COUNTS = 5
"""The number of scenario counts at the start of a row."""
POINTS = 48
"""The number of offsets in the grid."""
FIRST_POINT = 2
"""The grid's index for `MIN_OFFSET`. Slopes use two points either side, so the grid runs two points past each bound."""
LAST_POINT = POINTS - 3
"""The grid's index for `MAX_OFFSET`."""
STEP = log(MAX_OFFSET / MIN_OFFSET) / (LAST_POINT - FIRST_POINT)
"""The grid's spacing, in the log of the offset."""
OFFSETS = MIN_OFFSET * np.exp(STEP * (np.arange(POINTS) - FIRST_POINT))

EXACT = 256
"""Each degree below this has its own row of `LOG_TABLE`."""
ROWS_PER_OCTAVE = 32
"""From `EXACT` on, the rows of `LOG_TABLE` per doubling of the degree. Degrees between two rows are interpolated."""
_DEGREES = np.append(np.arange(EXACT), EXACT * 2 ** (np.arange(23 * ROWS_PER_OCTAVE + 2) / ROWS_PER_OCTAVE))[:, None]
"""The degree of each row of `LOG_TABLE`, up to the largest that fits int32."""
LOG_TABLE = np.log((_DEGREES + OFFSETS) / (_DEGREES + 1))
"""log(D + δ), less a term free of δ, with a row for each degree D and a column for each offset δ."""


def width(attachments: int) -> int:
    """The length of a row of sums with this number of attachment signals."""
    return COUNTS + POINTS * attachments


@inline
def _cubic(sums: Floats, start: int, end: int, at: int) -> tuple[float, float, float, float]:
    """The coefficients of a cubic that interpolates the log-likelihood smoothly between columns `at` and `at + 1`."""
    a, b = sums[end, at - 2] - sums[start, at - 2], sums[end, at - 1] - sums[start, at - 1]
    c, d = sums[end, at] - sums[start, at], sums[end, at + 1] - sums[start, at + 1]
    e, f = sums[end, at + 2] - sums[start, at + 2], sums[end, at + 3] - sums[start, at + 3]
    left, right = (8 * (d - b) - (e - a)) / 12, (8 * (e - c) - (f - b)) / 12
    return c, left, 3 * (d - c) - 2 * left - right, 2 * (c - d) + left + right


@subroutine
def value_at(sums: Floats, start: int, end: int, signal: int, place: float) -> float:
    """The log-likelihood between two rows, at a place on the grid."""
    g = min(int(place), LAST_POINT - 1)
    c0, c1, c2, c3 = _cubic(sums, start, end, COUNTS + POINTS * signal + g)
    t = place - g
    return c0 + t * (c1 + t * (c2 + t * c3))


@kernel
def peak(sums: Floats, start: int, end: int, signal: int, guess: float) -> tuple[float, float]:
    """The largest log-likelihood between two rows and its place on the grid, climbing from `guess`."""
    base, g = COUNTS + POINTS * signal, min(int(guess), LAST_POINT - 1)
    c0, c1, c2, c3 = _cubic(sums, start, end, base + g)
    step = -1 if c1 < 0 else 1
    while (c1 < 0 and g > FIRST_POINT) if step < 0 else (c1 + 2 * c2 + 3 * c3 > 0 and g < LAST_POINT - 1):
        g += step
        c0, c1, c2, c3 = _cubic(sums, start, end, base + g)
    if c1 <= 0:
        t = 0.0
    elif c1 + 2 * c2 + 3 * c3 >= 0:
        t = 1.0
    else:
        t = min(c1 / (sqrt(max(c2 * c2 - 3 * c1 * c3, 0.0)) - c2), 1.0)
    return c0 + t * (c1 + t * (c2 + t * c3)), g + t


@inline
def is_offset(sums: Floats, signal: int) -> bool:
    """Whether a signal is an attachment offset, rather than the mix of scenarios."""
    return bool(COUNTS + POINTS * signal < sums.shape[1])


@inline
def events_between(sums: Floats, start: int, end: int) -> float:
    events = 0.0
    for scenario in range(COUNTS):
        events += sums[end, scenario] - sums[start, scenario]
    return events


@inline
def freedom_of(sums: Floats, start: int, end: int, signal: int, window: int) -> int:
    """A signal's degrees of freedom. Scenarios that are not expected even once in `window` rows add none."""
    if is_offset(sums, signal):
        return 1
    common = 0
    for scenario in range(COUNTS):
        common += (sums[end, scenario] - sums[start, scenario]) * window >= end - start
    return max(common - 1, 1)


@inline
def best(sums: Floats, start: int, end: int, signal: int, guess: float) -> tuple[float, float]:
    """As `peak`, for any signal. The mix's maximum has a closed form and no place, so `guess` is returned unchanged."""
    if is_offset(sums, signal):
        return peak(sums, start, end, signal, guess)
    events, value = events_between(sums, start, end), 0.0
    for scenario in range(COUNTS):
        count = sums[end, scenario] - sums[start, scenario]
        if count > 0:
            value += count * log(count / events)
    return value, guess


@inline
def offset_at(place: float) -> float:
    """The offset at a place on the grid."""
    return MIN_OFFSET * exp(STEP * (place - FIRST_POINT))
