"""The evidence of a volume alert: a chart of edges per hour, with the usual range."""

import numpy as np

from shiftwatch.core.episodes.evidence import CHART_POINTS, MAX_PARTIES, examples
from shiftwatch.core.episodes.outputs import Evidence
from shiftwatch.core.native.arrays import Floats, Ints, Row, Table, kernel, most_common
from shiftwatch.core.signals.volume.seasonal_baseline import HOURS
from shiftwatch.core.stream.event_buffer import EventBuffer
from shiftwatch.core.units import MINUTE

_MIN_MINUTES_BEFORE = 180
"""The fewest minutes that the chart shows before a change, if the stream is that old."""
_MIN_STEPS_BEFORE = 12
"""The same in steps of the timestamps' resolution, where those are long."""
_USUAL_QUANTILES = (0.1, 0.9)
"""The usual range runs between these quantiles of the same hour's counts on earlier days."""
_USUAL_DAYS = 14
"""The number of earlier days behind the usual range, as in the seasonal baseline."""


def volume_evidence(buffer: EventBuffer, clock: Row, hours: Table, onset: int, start: int, now: int) -> Evidence | None:
    """Charts edges per hour around an episode that began at minute `onset` and index `start`.

    Bins that are older than the event buffer take their values from the hourly counts.
    """
    end, first_minute, oldest = int(clock["minute"]), int(clock["first_minute"]), buffer.oldest_index(now)
    step = max(int(clock["step"]), 1)
    begin = max(
        onset - max(2 * (end - onset), _MIN_MINUTES_BEFORE, _MIN_STEPS_BEFORE * step),
        first_minute,
        end - (HOURS - 2) * 60,
    )
    if begin + step > end:
        return None
    width = step * -(-(end - begin) // (CHART_POINTS * step))
    bounds = np.arange(end, begin - 1, -width)[::-1]
    times, counts = buffer.get("times", oldest, now), np.zeros(len(bounds) - 1)
    _count_by_time(times, int(bounds[0]) * MINUTE, width * MINUTE, counts)
    samples = np.add.outer(bounds[:-1], np.linspace(0, width - 1, min(width // 60 + 1, 24)).astype(int))
    ages = samples // 60 - first_minute // 60
    buffered = bounds[:-1] > times[0] // MINUTE if oldest else True
    rates = np.where(buffered, 60 * counts / width, hours["edges"][ages % HOURS].mean(axis=1))
    indices = np.maximum(now - np.append(np.cumsum((rates * width / 60)[::-1])[::-1], 0).round(), 0).astype(np.int64)
    since = np.arange(max(start, oldest), now)
    shown = indices, bounds * MINUTE, rates, examples(buffer, since, now)
    usual = _usual_range(hours, ages, onset // 60 - first_minute // 60, end // 60 - first_minute // 60)
    parties = most_common(buffer.get("second", max(start, oldest), now), MAX_PARTIES)
    return Evidence("volume", "Edges an hour, against what is usual", *shown, None, "Received most", parties, usual)


@kernel
def _count_by_time(times: Ints, first: int, width: int, counts: Floats) -> None:
    """Fills `counts` with a histogram of `times`, in bins of `width` from `first`.

    Times mostly rise, so each is first tried in the previous one's bin.
    """
    at, run = 0, 0
    for time in times:
        if first + at * width <= time < first + (at + 1) * width:
            run += 1
        elif first <= time < first + len(counts) * width:
            counts[at] += run
            at, run = (time - first) // width, 1
    counts[at] += run


def _usual_range(hours: Table, ages: Ints, onset: int, now: int) -> tuple[Floats, Floats] | None:
    """The low and high ends of each bin's usual range. `ages`, `onset` and `now` are in hours since the stream began.

    The range comes from the days before the onset or, on a stream's first day, from the hours before it.
    """
    known = np.arange(max(now - HOURS + 2, 1, onset - 24 * _USUAL_DAYS), onset)
    if not len(known):
        return None
    counts, days = hours["edges"][known % HOURS].astype(np.float64), -(-len(known) // 24)
    if len(known) < 24:
        by_hour = np.tile(counts, (24, 1))
    else:
        by_hour = np.full((24, days), np.nan)
        by_hour[known % 24, np.arange(len(known)) // 24] = counts
    ranks = np.rint(np.outer(np.isfinite(by_hour).sum(axis=1) - 1, _USUAL_QUANTILES)).astype(np.int64)
    low, high = np.take_along_axis(np.sort(by_hour), ranks, axis=1)[ages % 24].mean(axis=1).T
    return low, high
