"""Detects surges and collapses in a stream's rate, against a seasonal baseline.

The rate is an exponentially weighted moving average of the acts per minute, at three scales. Time is in minutes.

An episode starts when a rate is far outside the hour's usual range, a Poisson log-likelihood ratio (`llr`) finds that
significant, and the peak ranks among the stream's largest. CUSUMs of the acts confirm the episode and date its onset.
Thresholds with no stated reason were chosen because they scored well on the field data.
"""

from math import log

import numpy as np

from shiftwatch.core.detectors.edge_buffer import WARM_UP_EDGES
from shiftwatch.core.detectors.rarity import record_peak
from shiftwatch.core.detectors.volume.clock import (
    COLLAPSE,
    ENDED,
    GREW,
    GROWTH,
    NEW_NORMAL,
    QUIET,
    RAISED,
    SURGE,
    restart,
)
from shiftwatch.core.detectors.volume.seasonal_baseline import MAIN_SCALE, SCALES, SPANS, WEEK_HOURS
from shiftwatch.core.native.arrays import Row, Table, inline, kernel, larger, smaller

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


@inline
def peak_memory(clock: Row) -> int:
    """The number of minutes for which a peak is kept."""
    return int(max(_PEAK_MEMORY_MINUTES, _MIN_PEAK_MEMORY_ACTS / max(clock["mean"], 0.01)))


@inline
def needs_test(clock: Row) -> bool:
    """A quick screen for `check_rates`: whether an episode is open, or a rate is far enough outside its range."""
    needed = clock["way"] >= 0
    for scale in range(SCALES):
        beyond = larger(clock["rates"][scale] - clock["high"][scale], clock["low"][scale] - clock["rates"][scale])
        needed |= beyond * SPANS[scale] > _MIN_EXCESS_ACTS - 1
    return bool(needed)


@inline
def _is_over(clock: Row) -> bool:
    """Whether the open episode's rate is back to usual, at its own scale and at another.

    A fast rate alone is noisy, and a slow one alone may not have caught up with the episode yet.
    """
    rates, own = clock["rates"], clock["scale"]
    if clock["way"] == SURGE:
        habit = clock["habit"]
        return bool(rates[own] < _SURGE_END_RATIO * habit[own] and rates[0] < _MIN_SURGE_RATIO * habit[0])
    low = clock["low"]
    back = rates[own] > _COLLAPSE_END_RATIO * low[own] and rates[MAIN_SCALE] > _COLLAPSE_END_RATIO * low[MAIN_SCALE]
    # The usual low falls at night, which is no recovery. So the rate itself must also have doubled.
    return bool(back and rates[own] > 2 * clock["told"])


@kernel
def check_rates(
    clock: Row, onsets: Table, peaks: Table, index: int, min_llr: float, complete: bool, heard: bool
) -> None:
    """Tests each scale for the start or end of an episode, and an open surge for growth. Sets the clock's `news`.

    A low rate means nothing unless the counts are `complete`. A collapse also needs the feed to have been `heard` from.
    """
    minute, age = clock["minute"], clock["minute"] - clock["born"]
    if complete and clock["way"] >= 0 and clock["news"] == QUIET and _is_over(clock):
        still_high = clock["way"] == SURGE and clock["rates"][MAIN_SCALE] > _MIN_SURGE_RATIO * clock["former"]
        clock["news"] = NEW_NORMAL if still_high else ENDED
    for scale in range(SCALES):
        if age < max(60, 2 * SPANS[scale]):
            break
        rate, high, low = clock["rates"][scale], clock["high"][scale], clock["low"][scale]
        upper = max(high * (_MIN_SURGE_RATIO if age > 3 * 1440 else _MIN_EARLY_SURGE_RATIO), 1 / SPANS[scale])
        lower = low * (_MAX_COLLAPSE_RATIO if age > WEEK_HOURS * 60 else _MAX_EARLY_COLLAPSE_RATIO)
        if rate <= upper and not (rate < lower and complete and heard):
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
        rank = _BASE_RANK + extra_ranks if scale == MAIN_SCALE else 1
        huge = scale == MAIN_SCALE and size >= _MIN_HUGE_SIZE and count - expected >= _MIN_HUGE_ACTS
        if clock["way"] < 0 and (larger_peaks < rank or (direction == SURGE and huge)):
            clock["way"], clock["news"] = direction, RAISED
            clock["scale"] = max(scale, MAIN_SCALE) if direction == SURGE else scale
            clock["former"] = clock["summit"][MAIN_SCALE]
            clock["told"] = clock["peak"] = max(rate, clock["rates"][MAIN_SCALE]) if direction == SURGE else rate
    if clock["way"] == SURGE:
        clock["peak"] = max(clock["peak"], clock["rates"][MAIN_SCALE])
        grown = clock["rates"][MAIN_SCALE] > _MIN_GROWTH_RATIO * max(clock["told"], clock["high"][MAIN_SCALE])
        if clock["news"] == QUIET and grown and onsets[GROWTH]["excess"] >= _MIN_EXCESS_ACTS:
            clock["news"], clock["scale"] = GREW, MAIN_SCALE
            clock["told"] = max(clock["rates"][0], clock["rates"][MAIN_SCALE])


@inline
def _update_cusum(onset: Row, step: float, clock: Row, index: int) -> None:
    """Adds a step to a CUSUM, and restarts it if it falls to zero or the stream is in its first hour."""
    # The sum is capped, or an old surge would be taken for the onset of the next.
    excess = smaller(onset["excess"] + step, 2 * _MIN_EXCESS_ACTS + 60 * clock["high"][MAIN_SCALE])
    # The same as `restart`, but without a branch, which would be unpredictable in a quiet stream.
    resets = (excess <= 0) | (clock["minute"] - clock["born"] <= 60)
    onset["excess"] = abs(excess * (1 - resets))
    onset["expected"] = resets * clock["expected"] + (1 - resets) * onset["expected"]
    onset["counted"] = resets * clock["counted"] + (1 - resets) * onset["counted"]
    onset["index"] += resets * (index - onset["index"])
    onset["minute"] += resets * (clock["minute"] - onset["minute"])


@inline
def add_minutes(clock: Row, onsets: Table, minutes: int, acts: float, edges: float, index: int) -> None:
    """Moves the clock on by `minutes` within one hour, and adds their counts to the rates and the CUSUMs."""
    age = clock["minute"] - clock["born"]
    clock["mean"] += (acts - clock["mean"] * minutes) / min(age + minutes, WEEK_HOURS * 60)
    for scale in range(SCALES):
        decay = _DECAYS[minutes, scale]
        # A young stream's rate is its mean so far.
        gain = larger(1 - decay, minutes / (age + minutes))
        clock["rates"][scale] += gain * (acts / minutes - clock["rates"][scale])
    clock["minute"], clock["counted"] = clock["minute"] + minutes, clock["counted"] + edges
    clock["expected"] += clock["usual"] * minutes
    high, low = clock["high"][MAIN_SCALE] * minutes, clock["low"][MAIN_SCALE] * minutes
    # Each CUSUM's reference rate is about halfway between the baseline and the rate that raises an alert.
    _update_cusum(onsets[SURGE], acts - (1 + _MIN_SURGE_RATIO) / 2 * high, clock, index)
    _update_cusum(onsets[COLLAPSE], _COLLAPSE_END_RATIO * low - acts, clock, index)
    if clock["minute"] - minutes < clock["excused"]:
        restart(onsets[COLLAPSE], clock, index)
    reported = larger(clock["told"] * minutes, high)
    _update_cusum(onsets[GROWTH], acts - (1 + _MIN_GROWTH_RATIO) / 2 * reported, clock, index)
