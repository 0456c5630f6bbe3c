"""The chart of a volume alert: edges per hour, with the usual range."""

import numpy as np

from shiftwatch.core.episodes.evidence import CHART_POINTS
from shiftwatch.core.episodes.outputs import Alert, Evidence
from shiftwatch.core.native.arrays import Floats, Ints, Row, Table, kernel
from shiftwatch.core.signals.volume.baseline import HOURS, age_of
from shiftwatch.core.stream.event_buffer import EventBuffer
from shiftwatch.core.units import HOUR, MINUTE

_MIN_MINUTES_BEFORE = 180
"""The fewest minutes that the chart shows before a change, if the stream is that old."""
_MIN_STEPS_BEFORE = 12
"""The same in steps of the timestamps' resolution, where those are long."""
_USUAL_QUANTILES = (0.1, 0.9)
"""The usual range runs between these quantiles of the same hour's counts on earlier days."""
_USUAL_DAYS = 14
"""The number of earlier days behind the usual range, as in the seasonal baseline."""


def volume_chart(buffer: EventBuffer, clock: Row, hours: Table, alert: Alert) -> Evidence:
    """Charts edges per hour, from well before an episode until now.

    Bins that are older than the event buffer take their values from the hourly counts.
    """
    now = alert.now.index
    oldest = buffer.oldest_index(now)
    bounds = _bounds(clock, alert.time, alert.now.time)
    widths = np.diff(bounds)
    times = buffer.get("times", oldest, now)
    counts = np.zeros(len(widths))
    _count_by_time(times, bounds, counts)
    first_hour = int(clock["first_minute"]) // 60
    samples = bounds[:-1, None] + widths[:, None] * np.arange(24) // 24
    ages = samples // HOUR - first_hour
    hourly = hours["edges"][np.minimum(ages, age_of(clock)) % HOURS].astype(np.float64)
    hourly[ages >= age_of(clock)] *= 60 / max(clock["minute"] % 60, 1)
    is_buffered = bounds[:-1] > times[0] if oldest else True
    rates = np.where(is_buffered, counts * HOUR / widths, hourly.mean(axis=1))
    edges_since = np.append(np.cumsum((rates * widths / HOUR)[::-1])[::-1], 0)
    return Evidence(
        "volume",
        "Edges an hour, against what is usual",
        indices=np.maximum(now - edges_since.round(), 0).astype(np.int64),
        times=bounds,
        values=rates,
        usual=_usual_range(hours, ages, alert.time // HOUR - first_hour, age_of(clock)),
    )


def _bounds(clock: Row, onset: int, now: int) -> Ints:
    """The times between the bins. The onset is one of them, and the last bin ends just after the last edge."""
    step = int(clock["step"]) * MINUTE
    end = max(now + (step if step > MINUTE else 1), onset + step)
    lead_in = max(2 * (end - onset), _MIN_MINUTES_BEFORE * MINUTE, _MIN_STEPS_BEFORE * step)
    begin = min(max(onset - lead_in, int(clock["first_minute"]) * MINUTE), onset)
    begin = max(begin, end - (HOURS - 2) * HOUR)
    width = step * -(-(end - begin) // (CHART_POINTS * step))
    first = onset - (onset - begin) // width * width
    return np.append(np.arange(first, max(end - width // 2, onset + 1), width), end)


@kernel
def _count_by_time(times: Ints, bounds: Ints, counts: Floats) -> None:
    """Fills `counts` with a histogram of `times`. They mostly rise, so each is first tried in the last one's bin."""
    at = run = 0
    for time in times:
        if bounds[at] <= time < bounds[at + 1]:
            run += 1
        elif bounds[0] <= time < bounds[-1]:
            counts[at] += run
            at = min((time - bounds[0]) // (bounds[1] - bounds[0]), len(counts) - 1)
            run = 1
    counts[at] += run


def _usual_range(hours: Table, ages: Ints, onset: int, now: int) -> tuple[Floats, Floats] | None:
    """The low and high ends of each bin's usual range. `ages`, `onset` and `now` are in hours since the stream began.

    The range comes from the days before the onset or, on a stream's first day, from the hours before it.
    """
    known = np.arange(max(now - HOURS + 2, 1, onset - 24 * _USUAL_DAYS), onset)
    if not len(known):
        return None
    counts = hours["edges"][known % HOURS].astype(np.float64)
    days = -(-len(known) // 24)
    if len(known) < 24:
        by_hour = np.tile(counts, (24, 1))
    else:
        by_hour = np.full((24, days), np.nan)
        by_hour[known % 24, np.arange(len(known)) // 24] = counts
    ranks = np.rint(np.outer(np.isfinite(by_hour).sum(axis=1) - 1, _USUAL_QUANTILES)).astype(np.int64)
    low, high = np.take_along_axis(np.sort(by_hour), ranks, axis=1)[ages % 24].mean(axis=1).T
    return low, high
