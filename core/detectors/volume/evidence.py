"""The evidence of an alert about edges."""

import numpy as np

from shiftwatch.core.detectors.event_buffer import EventBuffer
from shiftwatch.core.detectors.evidence import PARTIES, POINTS, examples
from shiftwatch.core.detectors.outputs import Evidence
from shiftwatch.core.detectors.volume.seasonal_baseline import HOURS
from shiftwatch.core.native.arrays import Floats, Ints, Row, Table, kernel, most_common
from shiftwatch.core.units import MINUTE

_MINUTES_BEFORE = 180
"""The fewest minutes shown before a change."""
# The usual band holds this middle part of the same hour's counts on so many earlier days.
_USUAL, _DAYS = (0.1, 0.9), 14


def volume_evidence(buffer: EventBuffer, clock: Row, hours: Table, onset: int, start: int, now: int) -> Evidence | None:
    """Edges an hour, around the minute and the edge where it began. Before the ledger, only whole hours are known."""
    end, born, oldest = int(clock["minute"]), int(clock["born"]), buffer.oldest_index(now)
    begin = max(onset - max(2 * (end - onset), _MINUTES_BEFORE), born, end - (HOURS - 2) * 60)
    if begin >= end:
        return None
    width = -(-(end - begin) // POINTS)
    bounds = np.arange(end, begin - 1, -width)[::-1]
    times, counts = buffer.get("times", oldest, now), np.zeros(len(bounds) - 1)
    _count_by_time(times, int(bounds[0]) * MINUTE, width * MINUTE, counts)
    ages = np.add.outer(bounds[:-1], np.linspace(0, width - 1, min(width // 60 + 1, 24)).astype(int)) // 60 - born // 60
    held = bounds[:-1] > np.sort(times[:9])[4] // MINUTE if oldest else True
    rates = np.where(held, 60 * counts / width, hours["edges"][ages % HOURS].mean(axis=1))
    indices = np.maximum(now - np.append(np.cumsum((rates * width / 60)[::-1])[::-1], 0).round(), 0).astype(np.int64)
    since = np.arange(max(start, oldest), now)
    shown = indices, bounds * MINUTE, rates, examples(buffer, since, now)
    usual = _usual(hours, ages, onset // 60 - born // 60, end // 60 - born // 60)
    parties = most_common(buffer.get("second", max(start, oldest), now), PARTIES)
    return Evidence("volume", "Edges an hour, against what is usual", *shown, None, "Received most", parties, usual)


@kernel
def _count_by_time(times: Ints, first: int, width: int, counts: Floats) -> None:
    """Times mostly rise, so each is first tried where the last one fell."""
    at, run = 0, 0
    for time in times:
        if first + at * width <= time < first + (at + 1) * width:
            run += 1
        elif first <= time < first + len(counts) * width:
            counts[at] += run
            at, run = (time - first) // width, 1
    counts[at] += run


def _usual(hours: Table, ages: Ints, onset: int, now: int) -> tuple[Floats, Floats] | None:
    """From the days before it began; and on a stream's first day, from the hours before."""
    known = np.arange(max(now - HOURS + 2, 1, onset - 24 * _DAYS), onset)
    if not len(known):
        return None
    counts, days = hours["edges"][known % HOURS].astype(np.float64), -(-len(known) // 24)
    if len(known) < 24:
        alike = np.tile(counts, (24, 1))
    else:
        alike = np.full((24, days), np.nan)
        alike[known % 24, np.arange(len(known)) // 24] = counts
    ranks = np.rint(np.outer(np.isfinite(alike).sum(axis=1) - 1, _USUAL)).astype(np.int64)
    low, high = np.take_along_axis(np.sort(alike), ranks, axis=1)[ages % 24].mean(axis=1).T
    return low, high
