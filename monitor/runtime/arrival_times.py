"""Gives a live source's events that have no time the time at which they arrived.

That holds only while the world sets their pace. In a bulk load the machine does, and such times would show surges and
groups that never happened. So events that come far faster than the source usually runs stay without a time, as in a
file.
"""

from collections import Counter
from statistics import median
from typing import Any

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.wire.batch import RANKED, SCHEMA, Batch, kind_codes, numbers
from shiftwatch.core.event_kind import EDGES
from shiftwatch.core.native.arrays import Flags, Ints
from shiftwatch.core.units import MINUTE, NO_TIME, SECOND

_MAX_EDGES = 1000
"""More edges than this within a second or two are a bulk load, unless the source is usually that busy."""
_CONTEST_WEIGHT = 50
"""A match counts as this number of edges, since results are rare and a whole season is a small file."""
_MAX_SURGE_RATIO = 100
"""A live source may reach this multiple of its usual pace."""
_PACE_MINUTES = 10
"""The usual pace is the median over this number of minutes, so a load that takes under half of them leaves it alone."""
_OWN_TIMES_MEMORY = 10 * MINUTE
"""A stream that has had a time of its own within this span is left alone, since it may be a replay of history."""
_MAX_REMEMBERED_STREAMS = 100_000
"""The most streams that are remembered as having times of their own."""
_BULK_LOAD = "events without a time came too fast to be live, so they get none, and no surges, groups or silences"


class ArrivalTimes:
    """Fills in missing times, before the events are journalled."""

    def __init__(self) -> None:
        self._last_own_time: dict[str, int] = {}
        """By stream: when an event last arrived with a time of its own."""

    def fill(self, batch: Batch, position: dict[str, Any]) -> None:
        """Changes the batch's times. The pace is kept in the source's `position`, so that it outlasts a restart."""
        if batch.arrivals is None or not len(batch.events):
            return
        times = numbers(batch.events, "time")
        rows = np.flatnonzero(self._lack_times(batch.events, times, batch.arrivals))
        if not len(rows):
            return
        arrivals = batch.arrivals[rows]
        events = batch.events.select(["outcome"]).take(rows)
        is_live = ~_is_bulk(arrivals, _weights(events), position.setdefault("arrivals", {"seconds": [], "minutes": []}))
        # Edges with one time would be taken for one act, as a mail's recipients are.
        arrivals += _ranks_among_equal(arrivals) * (kind_codes(events) == EDGES.code)
        times[rows[is_live]] = arrivals[is_live]
        batch.events = batch.events.set_column(SCHEMA.get_field_index("time"), "time", pa.array(times))
        is_arrival = np.zeros(len(times), np.bool_)
        is_arrival[rows[is_live]] = True
        batch.events = batch.events.set_column(SCHEMA.get_field_index("is_arrival"), "is_arrival", pa.array(is_arrival))
        if not is_live.all():
            batch.doubts.append(_BULK_LOAD)

    def _lack_times(self, events: pa.RecordBatch, times: Ints, arrivals: Ints) -> Flags:
        """Which events should get their time of arrival."""
        now = int(arrivals.max())
        streams = events["stream"].dictionary.to_pylist()
        codes = events["stream"].indices.to_numpy()
        if len(self._last_own_time) > _MAX_REMEMBERED_STREAMS:
            self._last_own_time.clear()
        for code in np.flatnonzero(np.bincount(codes[times != NO_TIME])).tolist():
            self._last_own_time[streams[code]] = now
        has_own = np.array([self._last_own_time.get(name, NO_TIME) > now - _OWN_TIMES_MEMORY for name in streams])
        # A ranking that is sent again is known by its name and its time.
        is_named_ranking = (numbers(events, "outcome") >= RANKED) & np.asarray(events["id"].is_valid())
        return np.asarray((times == NO_TIME) & (arrivals != NO_TIME) & ~has_own[codes] & ~is_named_ranking)


def _weights(events: pa.RecordBatch) -> Ints:
    """What each row counts as, in edges. A race has about ten rows."""
    return np.array([1, _CONTEST_WEIGHT, _CONTEST_WEIGHT // 10])[kind_codes(events)]


def _is_bulk(arrivals: Ints, weights: Ints, counts: dict[str, list[tuple[int, int]]]) -> Flags:
    """Which events are part of a bulk load. Updates `counts`, the recent arrivals by second and by minute."""
    seconds, inverse = np.unique(arrivals // SECOND, return_inverse=True)
    by_second = Counter(dict(counts["seconds"]))
    by_minute = Counter(dict(counts["minutes"]))
    for second, count in zip(seconds.tolist(), np.bincount(inverse, weights).tolist(), strict=True):
        by_second[second] += int(count)
        by_minute[second // 60] += int(count)

    def is_bulk(second: int) -> bool:
        count = by_second[second] + max(by_second[second - 1], by_second[second + 1])
        if count <= _MAX_EDGES:
            return False
        usual = median(by_minute[second // 60 - back] for back in range(1, _PACE_MINUTES + 1)) / 60
        return count > _MAX_EDGES + _MAX_SURGE_RATIO * usual

    found = np.array([is_bulk(second) for second in seconds.tolist()])
    last = int(arrivals[-1] // SECOND)
    counts["seconds"] = [own for own in by_second.items() if abs(last - own[0]) <= 1]
    counts["minutes"] = [own for own in by_minute.items() if abs(last // 60 - own[0]) <= _PACE_MINUTES]
    return np.asarray(found[inverse])


def _ranks_among_equal(values: Ints) -> Ints:
    """For each value, the number of equal ones straight before it."""
    rows = np.arange(len(values))
    is_first = np.append(True, values[1:] != values[:-1])
    return np.asarray(rows - np.maximum.accumulate(np.where(is_first, rows, 0)))
