"""Follows an episode whose subject is a share of the edges, such as one account's.

It lasts up to the point at which its edges are furthest beyond a level between the usual and the unusual. That is the
maximum of a cumulative sum (CUSUM).
"""

from dataclasses import replace

import numpy as np

from shiftwatch.core.episodes.readings import Counts, Reading
from shiftwatch.core.native.arrays import Ints
from shiftwatch.core.stream.event_buffer import EventBuffer
from shiftwatch.core.stream.moment import Moment
from shiftwatch.core.units import NO_TIME

_PEAK_FRACTION = 1 / 6
"""A rise goes on while the share is above this fraction of its peak."""
_USUAL_RATIO = 2.0
"""The share must also be above this multiple of the usual one, or above half the peak."""
_RATE_FRACTION = 1 / 10
"""The edges must also come at this fraction of their mean rate. A large share of a trickle is no burst."""
_RETURN_FRACTION = 1 / 4
"""A fall goes on while the share is below this fraction of the usual one."""


def followed(reading: Reading, counts: Counts, indices: Ints, buffer: EventBuffer, now: int) -> Counts:
    """Returns the counts up to `now`. `indices` are those of the subject's edges since `counts.end`."""
    assert reading.usual_share is not None
    follow = _fall if reading.is_fall else _rise
    edges, end = follow(reading, counts, indices, buffer, now)
    if end == counts.end.index:
        return counts
    return replace(
        counts,
        events=counts.events + edges,
        usual=reading.usual_share * (end - reading.start.index),
        end=Moment(end, max(buffer.time(end - 1, now), counts.end.time)),
    )


def _rise(reading: Reading, counts: Counts, indices: Ints, buffer: EventBuffer, now: int) -> tuple[int, int]:
    """Returns the number of these edges that belong to the rise, and the index at which it ends."""
    end = counts.end
    peak = counts.peak or 0.0
    share = max(_PEAK_FRACTION * peak, min(_USUAL_RATIO * (reading.usual_share or 0.0), peak / 2))
    needed = share * (indices + 1 - end.index)
    if reading.time is not None and NO_TIME not in (reading.time, end.time):
        rate = _RATE_FRACTION * counts.events / max(end.time - reading.time, reading.pause.time, 1)
        elapsed = np.maximum(buffer.dates(indices, now), end.time) - end.time
        needed = np.maximum(needed, rate * elapsed)
    edges = int(np.append(0, np.arange(1, len(indices) + 1) - needed).argmax())
    return edges, int(indices[edges - 1]) + 1 if edges else end.index


def _fall(reading: Reading, counts: Counts, indices: Ints, buffer: EventBuffer, now: int) -> tuple[int, int]:
    """The same for a fall, which ends just before one of the edges, or has lasted until `now`."""
    ends = np.append(indices, now)
    missed = _RETURN_FRACTION * (reading.usual_share or 0.0) * (ends - counts.end.index) - np.arange(len(ends))
    edges = int(missed.argmax())
    return edges, int(ends[edges])
