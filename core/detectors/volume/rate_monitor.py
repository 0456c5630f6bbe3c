"""Detects surges and collapses in a stream's rate, against a seasonal baseline.

The rate is an exponentially weighted moving average, at three scales. It counts acts: an act is a run of edges with one
source and one timestamp. Time is in minutes, and rates are per minute.

An episode starts when a rate is far outside the hour's usual range, a Poisson log-likelihood ratio (`llr`) finds that
significant, and the peak ranks among the stream's largest. CUSUMs of the acts confirm the episode and date its onset.
Thresholds with no stated reason were chosen because they scored well on the field data.
"""

from math import log

import numpy as np

from shiftwatch.core.detectors.edge_buffer import WARM_UP_EDGES
from shiftwatch.core.detectors.rarity import drop_before, record_peak
from shiftwatch.core.detectors.volume.seasonal_baseline import HOURS, SCALES, SPANS, WEEK_HOURS, set_baseline
from shiftwatch.core.native.arrays import Ids, Ints, Row, Table, inline, kernel, larger, row_type, smaller
from shiftwatch.core.units import MINUTE, NO_TIME

SURGE, COLLAPSE, GROWTH = range(3)
"""The rows of `onsets`. The first two are also the directions of an episode, and index `peaks`."""
QUIET, RAISED, GREW, ENDED, NEW_NORMAL = range(5)
"""The values of the clock's `news`: nothing, or that an episode started, grew, ended or became the new normal."""
_MAIN_SCALE = 1
"""The index of the 30-minute scale, at which a surge's peak and growth are measured."""

ONSET = row_type(excess=np.float64, index=np.int64, minute=np.int64, expected=np.float64)
"""A CUSUM of acts. `excess` is the sum, and the other fields are from the last time that it was zero."""
CLOCK = row_type(
    born=np.int64,
    minute=np.int64,
    stamps=(np.int64, 2),
    source=np.int64,
    behind=np.int64,
    acts=np.float64,
    edges=np.float64,
    mean=np.float64,
    rates=(np.float64, SCALES),
    high=(np.float64, SCALES),
    low=(np.float64, SCALES),
    habit=(np.float64, SCALES),
    summit=(np.float64, SCALES),
    usual=np.float64,
    expected=np.float64,
    born_index=np.int64,
    way=np.int64,
    scale=np.int64,
    news=np.int64,
    former=np.float64,
    told=np.float64,
    peak=np.float64,
)
"""The monitor's state. Minutes are counted from 1970.

- `born`, `born_index`: the minute and the event index at which the history starts.
- `minute`: the current minute. `acts` and `edges` are its counts so far.
- `stamps`, `source`: the last two timestamps, and the last edge's source.
- `behind`: the number of consecutive edges that have been late.
- `mean`: the mean rate, over about a week. `rates` is the moving average at each scale.
- `high`, `low`: this hour's usual range of each rate. `habit` is `high` before yesterday's high is applied.
- `summit`: the usual highest rate of a whole day.
- `usual`: this hour's usual edges per minute. `expected` is its running total.
- `way`: the open episode's direction, or -1. `scale` is the scale at which its end is tested.
- `news`: the change that the detector has yet to handle, or `QUIET`.
- `former`: the main scale's `summit` when the episode started.
- `told`, `peak`: the episode's rate at its latest alert, and a surge's highest rate.
"""

_DECAYS = np.exp(-np.arange(61)[:, None] / SPANS)
"""The decay of each moving average over 0 to 60 minutes."""
_MIN_SURGE_RATIO = 2.0
"""A surge is a rate above this multiple of the hour's usual high."""
_MIN_EARLY_SURGE_RATIO = 4.0
"""The same in a stream's first three days, when an ordinary evening may still be new."""
_MAX_COLLAPSE_RATIO = 1 / 4
"""A collapse is a rate below this fraction of the hour's usual low."""
_MAX_EARLY_COLLAPSE_RATIO = 1 / 8
"""The same in a stream's first week, when an ordinary weekend may still be new."""
_SURGE_END_RATIO = 1.25
"""A surge ends when the rate falls below this multiple of the usual high."""
_COLLAPSE_END_RATIO = 0.6
"""A collapse ends when the rate rises above this fraction of the usual low."""
_MIN_GROWTH_RATIO = 3.0
"""A surge gets another alert once its rate has grown by this factor."""
_MIN_EXCESS_ACTS = 25.0
"""A surplus or shortfall of fewer acts is too small to be worth an alert."""
MIN_SIZE = 1 / 3
"""The smallest size that raises an alert, which keeps out small changes at quiet hours.

A surge's size is the rate that it adds, divided by the day's usual high. A collapse's size is the rate that it removes,
divided by the mean rate.
"""
_MIN_HUGE_SIZE = 1.25
"""A surge of this size at the main scale is huge: it raises an alert whatever its rank among earlier ones."""
_MIN_HUGE_ACTS = 50.0
"""The surplus of acts that a huge surge must also have."""
_BASE_RANK = 2
"""At the main scale, any other episode must be among the stream's two largest. At other scales it must be a record."""
_MINUTES_PER_RANK = 43_200
"""The main scale allows one more rank for each month of history, provided that it also has `_EDGES_PER_RANK`."""
_EDGES_PER_RANK = 50_000
"""The edges of history that each further rank needs."""
_PEAK_MEMORY_MINUTES = 180 * 1440
"""A peak is ranked against those of the last half year."""
_MIN_PEAK_MEMORY_ACTS = 500_000
"""Peaks are kept for at least this number of acts, so that a slow stream has enough to compare with."""
_MAX_LATE_MINUTES = 60
"""An edge that is later than this is part of a backlog, and is not counted as traffic."""
_MAX_LATE_EDGES = 5000
"""After more consecutive late edges than this, the clock is taken to be wrong, and the history starts again."""


@inline
def peak_memory(clock: Row) -> int:
    """The number of minutes for which a peak is kept."""
    return int(max(_PEAK_MEMORY_MINUTES, _MIN_PEAK_MEMORY_ACTS / max(clock["mean"], 0.01)))


@inline
def _needs_test(clock: Row) -> bool:
    """A quick screen for `_test_rates`: whether an episode is open, or a rate is far enough outside its range."""
    needed = clock["way"] >= 0
    for scale in range(SCALES):
        beyond = larger(clock["rates"][scale] - clock["high"][scale], clock["low"][scale] - clock["rates"][scale])
        needed |= beyond * SPANS[scale] > _MIN_EXCESS_ACTS - 1
    return bool(needed)


@kernel
def _test_rates(clock: Row, onsets: Table, peaks: Table, index: int, min_llr: float) -> None:
    """Tests each scale for the start or end of an episode, and an open surge for growth. Sets the clock's `news`."""
    minute, age = clock["minute"], clock["minute"] - clock["born"]
    for scale in range(SCALES):
        if age < max(60, 2 * SPANS[scale]):
            break
        rate, high, low = clock["rates"][scale], clock["high"][scale], clock["low"][scale]
        upper = max(high * (_MIN_SURGE_RATIO if age > 3 * 1440 else _MIN_EARLY_SURGE_RATIO), 1 / SPANS[scale])
        lower = low * (_MAX_COLLAPSE_RATIO if age > WEEK_HOURS * 60 else _MAX_EARLY_COLLAPSE_RATIO)
        if clock["way"] >= 0 and scale == clock["scale"] and clock["news"] == QUIET:
            surging = clock["way"] == SURGE
            over = rate < _SURGE_END_RATIO * clock["habit"][scale] if surging else rate > _COLLAPSE_END_RATIO * low
            # The usual low falls at night, which is no recovery. So the rate itself must also have doubled.
            if over and (surging or rate > clock["told"] * 2):
                still_high = surging and clock["rates"][_MAIN_SCALE] > _MIN_SURGE_RATIO * clock["former"]
                clock["news"] = NEW_NORMAL if still_high else ENDED
        if lower <= rate <= upper:
            continue
        direction, bound = (SURGE, high) if rate > upper else (COLLAPSE, low)
        count, expected = rate * SPANS[scale], max(bound * SPANS[scale], 1.0)
        llr = count * log(max(count, 1e-9) / expected) - count + expected
        if abs(count - expected) < _MIN_EXCESS_ACTS or llr < min_llr:
            continue
        if direction == SURGE:
            size = (rate - high) / max(clock["summit"][scale], high, 1 / SPANS[scale])
        else:
            size = (low - rate) / clock["mean"]
        edges = index - clock["born_index"]
        # A moving average lags, so the CUSUM must confirm that the acts themselves are still unusual.
        if size < MIN_SIZE or onsets[direction]["excess"] < _MIN_EXCESS_ACTS or edges < WARM_UP_EDGES:
            continue
        # An onset at the very start of a stream has no baseline to depart from.
        if 2 * (onsets[direction]["index"] - clock["born_index"]) < WARM_UP_EDGES:
            continue
        larger_peaks = record_peak(peaks[direction, scale], 0, minute, size, int(max(4 * SPANS[scale], 60)))
        extra_ranks = min(age // _MINUTES_PER_RANK, min(edges, _MIN_PEAK_MEMORY_ACTS) // _EDGES_PER_RANK)
        rank = _BASE_RANK + extra_ranks if scale == _MAIN_SCALE else 1
        huge = scale == _MAIN_SCALE and size >= _MIN_HUGE_SIZE and count - expected >= _MIN_HUGE_ACTS
        if clock["way"] < 0 and (larger_peaks < rank or (direction == SURGE and huge)):
            clock["way"], clock["news"] = direction, RAISED
            clock["scale"] = max(scale, _MAIN_SCALE) if direction == SURGE else scale
            clock["former"] = clock["summit"][_MAIN_SCALE]
            clock["told"] = clock["peak"] = max(rate, clock["rates"][_MAIN_SCALE]) if direction == SURGE else rate
    if clock["way"] == SURGE:
        clock["peak"] = max(clock["peak"], clock["rates"][_MAIN_SCALE])
        grown = clock["rates"][_MAIN_SCALE] > _MIN_GROWTH_RATIO * max(clock["told"], clock["high"][_MAIN_SCALE])
        if clock["news"] == QUIET and grown and onsets[GROWTH]["excess"] >= _MIN_EXCESS_ACTS:
            clock["news"], clock["scale"] = GREW, _MAIN_SCALE
            clock["told"] = max(clock["rates"][0], clock["rates"][_MAIN_SCALE])


@inline
def _update_cusum(onset: Row, step: float, clock: Row, index: int) -> None:
    """Adds a step to a CUSUM, and restarts it if it falls to zero or the stream is in its first hour."""
    # The sum is capped, or an old surge would be taken for the onset of the next.
    excess = smaller(onset["excess"] + step, 2 * _MIN_EXCESS_ACTS + 60 * clock["high"][_MAIN_SCALE])
    # The same as `restart`, but without a branch, which would be unpredictable in a quiet stream.
    resets = (excess <= 0) | (clock["minute"] - clock["born"] <= 60)
    onset["excess"] = abs(excess * (1 - resets))
    onset["expected"] = resets * clock["expected"] + (1 - resets) * onset["expected"]
    onset["index"] += resets * (index - onset["index"])
    onset["minute"] += resets * (clock["minute"] - onset["minute"])


@inline
def restart(onset: Row, clock: Row, index: int) -> None:
    """Sets a CUSUM to zero, with its onset at the current minute and at `index`."""
    onset["excess"], onset["index"], onset["minute"], onset["expected"] = 0.0, index, clock["minute"], clock["expected"]


@inline
def _advance_minutes(clock: Row, hours: Table, onsets: Table, minutes: int, index: int) -> None:
    """Moves the clock on by `minutes` within one hour, and adds the counted acts to the rates and the CUSUMs."""
    age, acts = clock["minute"] - clock["born"], clock["acts"]
    hour = hours[(clock["minute"] // 60 - clock["born"] // 60) % HOURS]
    clock["mean"] += (acts - clock["mean"] * minutes) / min(age + minutes, WEEK_HOURS * 60)
    for scale in range(SCALES):
        decay = _DECAYS[minutes, scale]
        # A young stream's rate is its mean so far.
        gain = larger(1 - decay, minutes / (age + minutes))
        clock["rates"][scale] = rate = clock["rates"][scale] + gain * (acts / minutes - clock["rates"][scale])
        hour["high"][scale], hour["low"][scale] = larger(hour["high"][scale], rate), smaller(hour["low"][scale], rate)
    hour["edges"] += clock["edges"]
    clock["minute"], clock["acts"], clock["edges"] = clock["minute"] + minutes, 0.0, 0.0
    clock["expected"] += clock["usual"] * minutes
    high, low = clock["high"][_MAIN_SCALE] * minutes, clock["low"][_MAIN_SCALE] * minutes
    # Each CUSUM's reference rate is about halfway between the baseline and the rate that raises an alert.
    _update_cusum(onsets[SURGE], acts - (1 + _MIN_SURGE_RATIO) / 2 * high, clock, index)
    _update_cusum(onsets[COLLAPSE], _COLLAPSE_END_RATIO * low - acts, clock, index)
    reported = larger(clock["told"] * minutes, high)
    _update_cusum(onsets[GROWTH], acts - (1 + _MIN_GROWTH_RATIO) / 2 * reported, clock, index)


@inline
def _open_hour(clock: Row, hours: Table) -> None:
    """Clears the ring buffer's row for the hour that starts now."""
    hour = hours[(clock["minute"] // 60 - clock["born"] // 60) % HOURS]
    for scale in range(SCALES):
        hour["high"][scale], hour["low"][scale] = 0.0, np.inf
    hour["edges"] = 0.0


@kernel
def count(
    sources: Ids, times: Ints, start: int, clocks: Table, hours: Table, onsets: Table, peaks: Table, min_llr: float
) -> int:
    """Counts edges from index `start` until the clock has `news`. Returns the index of the next edge."""
    clock = clocks[0]
    for k in range(len(times)):
        time, stamps = times[k], clock["stamps"]
        if time == NO_TIME:
            continue
        # The clock moves to the earliest of three consecutive timestamps, so one from the future has no effect.
        earliest = min(time, stamps[0], stamps[1])
        clock["behind"] = clock["behind"] + 1 if time < (clock["minute"] - _MAX_LATE_MINUTES) * MINUTE else 0
        if earliest >= (clock["minute"] + 1) * MINUTE or clock["behind"] > _MAX_LATE_EDGES or clock["born"] == NO_TIME:
            minute = (time if earliest == NO_TIME else earliest) // MINUTE
            if clock["born"] == NO_TIME or not 0 < minute - clock["minute"] < HOURS * 60:
                clock["born"], clock["minute"], clock["behind"], clock["acts"], clock["edges"] = minute, minute, 0, 0, 0
                clock["born_index"], clock["news"] = start + k, ENDED if clock["way"] >= 0 else QUIET
                _open_hour(clock, hours)
            while clock["minute"] < minute:
                minutes = 1 if clock["edges"] else min(minute - clock["minute"], 60 - clock["minute"] % 60)
                _advance_minutes(clock, hours, onsets, minutes, start + k)
                if clock["minute"] % 60 == 0:
                    set_baseline(clock, hours)
                    _open_hour(clock, hours)
                if clock["minute"] % 1440 == 0:
                    for kind in range(2 * SCALES):
                        drop_before(peaks[kind // SCALES, kind % SCALES], clock["minute"] - peak_memory(clock))
                if _needs_test(clock):
                    _test_rates(clock, onsets, peaks, start + k, min_llr)
        if not clock["behind"]:
            clock["acts"] += sources[k] != clock["source"] or time != stamps[1]
            clock["edges"] += 1
        stamps[0], stamps[1], clock["source"] = stamps[1], time, sources[k]
        if clock["news"] != QUIET:
            return start + k + 1
    return start + len(times)
