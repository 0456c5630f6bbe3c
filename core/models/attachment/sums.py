"""Running log-likelihood sums of the edge models, and their maxima.

A row of sums holds the five scenario counts, then for each attachment signal its log-likelihood at a grid of
offsets. Rows add, so any range of edges is the difference of two rows, and fitting it costs a few operations.
The signals are numbered as the columns of `Choices.degrees`; the scenario mix comes after them.
"""

from math import exp, log, sqrt

import numpy as np

from shiftwatch.core.native.arrays import Floats, inline, kernel

SMALLEST_OFFSET, LARGEST_OFFSET = 1e-3, 1e3
COUNTS = 5
POINTS = 48
# Slopes use two points either side, so the grid runs two points past each bound.
FIRST, LAST = 2, POINTS - 3
STEP = log(LARGEST_OFFSET / SMALLEST_OFFSET) / (LAST - FIRST)
OFFSETS = SMALLEST_OFFSET * np.exp(STEP * (np.arange(POINTS) - FIRST))

EXACT, PER_OCTAVE = 256, 32
_DEGREES = np.append(np.arange(EXACT), EXACT * 2 ** (np.arange(23 * PER_OCTAVE + 2) / PER_OCTAVE))[:, None]
TABLE = np.log((_DEGREES + OFFSETS) / (_DEGREES + 1))
"""log(D + δ), less a term free of δ: exact for small degrees, and interpolated for large ones."""


def width(attachments: int) -> int:
    return COUNTS + POINTS * attachments


@inline
def _cubic(sums: Floats, start: int, end: int, at: int) -> tuple[float, float, float, float]:
    """The log-likelihood between columns `at` and `at + 1`, as a cubic that joins its neighbours smoothly."""
    a, b = sums[end, at - 2] - sums[start, at - 2], sums[end, at - 1] - sums[start, at - 1]
    c, d = sums[end, at] - sums[start, at], sums[end, at + 1] - sums[start, at + 1]
    e, f = sums[end, at + 2] - sums[start, at + 2], sums[end, at + 3] - sums[start, at + 3]
    left, right = (8 * (d - b) - (e - a)) / 12, (8 * (e - c) - (f - b)) / 12
    return c, left, 3 * (d - c) - 2 * left - right, 2 * (c - d) + left + right


@kernel
def value_at(sums: Floats, start: int, end: int, signal: int, place: float) -> float:
    """The log-likelihood between two rows, at a place on the grid."""
    g = min(int(place), LAST - 1)
    c0, c1, c2, c3 = _cubic(sums, start, end, COUNTS + POINTS * signal + g)
    t = place - g
    return c0 + t * (c1 + t * (c2 + t * c3))


@inline
def peak(sums: Floats, start: int, end: int, signal: int, guess: float) -> tuple[float, float]:
    """The largest log-likelihood between two rows and its place on the grid, climbing from `guess`."""
    base, g = COUNTS + POINTS * signal, min(int(guess), LAST - 1)
    c0, c1, c2, c3 = _cubic(sums, start, end, base + g)
    step = -1 if c1 < 0 else 1
    while (c1 < 0 and g > FIRST) if step < 0 else (c1 + 2 * c2 + 3 * c3 > 0 and g < LAST - 1):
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
    """Or else it is the mix."""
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
    """As `peak`, for any signal. The mix has a closed form, and hands `guess` back."""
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
    return SMALLEST_OFFSET * exp(STEP * (place - FIRST))


# Far shorter than any delay, and long enough to make a check cheap per edge.
BLOCK = 50
