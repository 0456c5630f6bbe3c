"""Keeps a feed's recent pace and its past pauses, to tell a silence from an ordinary pause or from dying down."""

from math import inf, log2
from statistics import median

import numpy as np

from shiftwatch.core.native.arrays import Row, inline, row_type
from shiftwatch.core.units import DAY, HOUR, SECOND

MIN_SILENCE = 60 * SECOND
"""The shortest pause that can be a silence. Restarting a producer or a broker often takes less."""
_MIN_MISSED_EVENTS = 50
"""A silence must also have missed this number of events, at the pace before it."""
_PACE_EVENTS = np.array([24.0, 512.0])
"""The pace is measured twice, over at most about these numbers of events: the last few, and the recent past."""
_MIN_PACE_STEPS = 8
"""A pace is measured over about this multiple of the timestamps' uncertainty, if that is more."""
_MAX_SLOWDOWN = 2.5
"""A feed is dying down if its last few events came more than this many times more slowly than those before."""
_MIN_PAUSE_RATIO = 3
"""A pause is ordinary up to this multiple of the feed's usual pauses."""
_MIN_PRECEDENTS = 2
"""The number of earlier pauses that make a pause usual. One may have been an outage."""
_RECENT_EVENTS = 1000
"""An earlier pause is a precedent if it is among this number of the latest events, as in a slow or bursty feed."""
_RECENT_TIME = 6 * HOUR
"""An earlier pause is also a precedent if it began within this time, as with a collector that polls."""
_SAME_TIME_OF_DAY = 2 * HOUR
"""An earlier pause is also a precedent if it began within this distance of the same time of day, as nights do."""
_CLASSES = 18
"""Pauses are kept by length, in classes that double from a third of `MIN_SILENCE` up to a month."""
_KEPT = 4
"""The number of pauses kept in each class, so that short pauses never displace long ones."""
PAUSES = row_type(
    times=(np.float64, 2),
    events=(np.float64, 2),
    starts=(np.int64, _CLASSES * _KEPT),
    lengths=(np.int64, _CLASSES * _KEPT),
    counts=(np.int64, _CLASSES * _KEPT),
)
"""`times` and `events` are the decaying sums behind the two paces.

`starts` and `lengths` are the kept pauses, and `counts` the feed's count of events at each.
"""


@inline
def _is_long(state: Row, length: float) -> bool:
    """Whether a pause has missed enough events to be a silence."""
    missed = length * state["events"][1] >= _MIN_MISSED_EVENTS * state["times"][1]
    return bool(missed and length >= MIN_SILENCE and state["times"][1] > 0)


@inline
def note_gap(state: Row, gap: int, uncertainty: int) -> None:
    """Adds an event that moved event time on by `gap` to the paces. A silence is left out."""
    gap = 0 if _is_long(state, gap - uncertainty) else gap
    for k in range(len(_PACE_EVENTS)):
        state["times"][k], state["events"][k] = state["times"][k] + gap, state["events"][k] + 1
        if state["events"][k] >= _PACE_EVENTS[k] and state["times"][k] >= _MIN_PACE_STEPS * uncertainty:
            state["times"][k], state["events"][k] = state["times"][k] / 2, state["events"][k] / 2


@inline
def note_pause(state: Row, start: int, length: int, events: int) -> None:
    """Keeps a pause that has ended, if it is long enough to be a precedent."""
    if length * _MIN_PAUSE_RATIO >= MIN_SILENCE:
        first = _KEPT * min(int(log2(length * _MIN_PAUSE_RATIO / MIN_SILENCE)), _CLASSES - 1)
        starts, lengths, counts = state["starts"], state["lengths"], state["counts"]
        for k in range(first + _KEPT - 1, first, -1):
            starts[k], lengths[k], counts[k] = starts[k - 1], lengths[k - 1], counts[k - 1]
        starts[first], lengths[first], counts[first] = start, length, events


def shortest_silence(state: Row, start: int, events: int) -> float:
    """The length from which a pause is too long for the feed's pace, and much longer than its usual pauses."""
    if state["times"][1] <= 0:
        return inf
    ago = start - state["starts"]
    recent = (ago <= _RECENT_TIME) | (events - state["counts"] <= _RECENT_EVENTS)
    comparable = recent | ((ago + _SAME_TIME_OF_DAY) % DAY <= 2 * _SAME_TIME_OF_DAY)
    usual = int(np.sort(state["lengths"] * comparable)[-_MIN_PRECEDENTS])
    return float(
        max(MIN_SILENCE, _MIN_MISSED_EVENTS * state["times"][1] / state["events"][1], _MIN_PAUSE_RATIO * usual + 1)
    )


def usual_gap(state: Row) -> float:
    """The mean time between the recent events, in microseconds."""
    return float(state["times"][1] / max(state["events"][1], 1))


def is_dying_down(state: Row, last_gaps: list[int]) -> bool:
    """Whether the feed had been slowing for a while before it paused. One that stumbled for seconds has crashed.

    `last_gaps` are between the latest events, which the paces do not include yet. Only their median counts, since some
    of their timestamps may be wrong.
    """
    time = state["times"][0] + len(last_gaps) * median(last_gaps)
    return bool(time >= MIN_SILENCE and time / (state["events"][0] + len(last_gaps)) > _MAX_SLOWDOWN * usual_gap(state))
