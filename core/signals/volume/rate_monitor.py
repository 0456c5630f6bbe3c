"""Detects surges and collapses in a stream's rate, against a seasonal baseline.

The rate is an exponentially weighted moving average of the acts per minute, at three scales. Time is in minutes.

An episode starts when a rate is far outside the hour's usual range, a Poisson log-likelihood ratio (`llr`) finds that
significant, and the peak ranks among the stream's largest. CUSUMs of the acts confirm the episode and date its onset.
Thresholds with no stated reason were chosen because they scored well on the field data.
"""

from math import log
from typing import NamedTuple

import numpy as np

from shiftwatch.core.episodes.peaks import record_peak
from shiftwatch.core.native.arrays import Ints, Row, Table, inline, kernel, larger, smaller
from shiftwatch.core.signals.volume.clock import (
    COLLAPSE,
    END,
    ENDED,
    GREW,
    GROWTH,
    NEW_NORMAL,
    QUIET,
    RAISED,
    SURGE,
    TRIPLED,
    restart,
)
from shiftwatch.core.signals.volume.first_day import follow_recent_rate, is_first_day, restart_recent_rates
from shiftwatch.core.signals.volume.seasonal_baseline import MAIN_SCALE, SCALES, SPANS, WEEK_HOURS
from shiftwatch.core.stream.edge_buffer import WARM_UP_EDGES

_DECAYS = np.exp(-np.arange(61)[:, None] / SPANS)
"""The decay of each moving average over 0 to 60 minutes."""
_MIN_SURGE_RATIO = 2.0
"""A surge is a rate above this multiple of the hour's usual high."""
_MIN_EARLY_SURGE_RATIO = 4.0
"""The same on a stream's second and third day, when an ordinary evening may still be new."""
_MIN_SUDDEN_SURGE_RATIO = 4 / 3
"""The same on its first day, when the baseline is only minutes old, and only the fastest rate is tested."""
_SUDDEN_END_RATIO = (1 + _MIN_SUDDEN_SURGE_RATIO) / 2
"""Such a surge ends halfway back to the baseline."""
_MIN_AGE_MINUTES = 15
"""A stream's age at its first possible surge. A collapse needs an hour, for the usual low."""
_SUDDEN_END_FRACTION = 1 / 4
"""A surge on the first day also ends when its rate is down to this fraction of its peak."""
_MAX_COLLAPSE_RATIO = 1 / 4
"""A collapse is a rate below this fraction of the hour's usual low."""
_MAX_EARLY_COLLAPSE_RATIO = 1 / 8
"""The same in a stream's first week, when an ordinary weekend may still be new."""
_SURGE_END_RATIO = 1.25
"""A surge ends when the rate falls below this multiple of the usual high."""
_COLLAPSE_END_RATIO = 0.6
"""A collapse ends when the rate rises above this fraction of the usual low."""
_MIN_GROWTH_RATIO = 3.0
"""A surge's alert is revised once its rate has grown by this factor."""
_MIN_SIZE_GROWTH = 1.2
"""An episode's rarity is judged again once its size has grown by this factor."""
_MIN_EXCESS_ACTS = 25.0
"""A surplus or shortfall of fewer acts is too small to be worth an alert."""
MIN_SHARE = 1 / 3
"""The smallest size that raises an alert, which keeps out small changes at quiet hours.

An episode's size is the rate that it adds or removes. This is a share of the day's usual high for a surge, and of the
mean rate for a collapse.
"""


class AlarmRules(NamedTuple):
    """The thresholds of an episode, which stay fixed during a batch."""

    min_llr: float
    max_ranks: Ints
    """By scale: the rank among the stream's peaks that it needs."""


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
        median_high = clock["median_high"]
        if own == 0:
            return bool(rates[0] < max(_SUDDEN_END_RATIO * median_high[0], _SUDDEN_END_FRACTION * clock["peak"]))
        return bool(rates[own] < _SURGE_END_RATIO * median_high[own] and rates[0] < _MIN_SURGE_RATIO * median_high[0])
    low = clock["low"]
    back = rates[own] > _COLLAPSE_END_RATIO * low[own] and rates[MAIN_SCALE] > _COLLAPSE_END_RATIO * low[MAIN_SCALE]
    # The usual low falls at night, which is no recovery. So the rate itself must also have doubled.
    return bool(back and rates[own] > 2 * clock["published_rate"])


@inline
def _surge_ratio(clock: Row) -> float:
    if is_first_day(clock):
        return _MIN_SUDDEN_SURGE_RATIO
    return _MIN_SURGE_RATIO if clock["minute"] - clock["first_minute"] > 3 * 1440 else _MIN_EARLY_SURGE_RATIO


@inline
def _departure(clock: Row, scale: int, min_llr: float, may_collapse: bool) -> float:
    """How far a rate is above its usual range, or below it if negative. It is 0 unless large and significant."""
    age, rate, span = clock["minute"] - clock["first_minute"], clock["rates"][scale], SPANS[scale]
    high, low = clock["high"][scale], clock["low"][scale]
    if age < max(_MIN_AGE_MINUTES, 2 * span):
        return 0.0
    if rate > max(high * _surge_ratio(clock), 1 / span) and not (scale and is_first_day(clock)):
        bound, least = high, MIN_SHARE * max(clock["summit"][scale], high)
    elif may_collapse and rate < low * (_MAX_COLLAPSE_RATIO if age > WEEK_HOURS * 60 else _MAX_EARLY_COLLAPSE_RATIO):
        bound, least = low, MIN_SHARE * clock["mean"]
    else:
        return 0.0
    count, expected = rate * span, max(bound * span, 1.0)
    llr = count * log(max(count, 1e-9) / expected) - count + expected
    large = abs(count - expected) >= _MIN_EXCESS_ACTS and abs(rate - bound) >= least
    return float(rate - bound) if large and llr >= min_llr else 0.0


@inline
def _start_episode(clock: Row, onsets: Table, direction: int, scale: int, index: int) -> None:
    if direction == SURGE and not is_first_day(clock):
        clock["scale"], rate = max(scale, MAIN_SCALE), max(clock["rates"][scale], clock["rates"][MAIN_SCALE])
    else:
        clock["scale"], rate = scale, clock["rates"][scale]
    clock["way"], clock["news"], clock["former"] = direction, RAISED, clock["summit"][MAIN_SCALE]
    clock["published_rate"], clock["peak"] = rate, clock["rates"][min(clock["scale"], MAIN_SCALE)]
    clock["began"] = onsets[direction]["minute"]
    for other in range(SCALES):
        clock["sizes"][other] = 0.0
    restart(onsets[END], clock, index)


@kernel
def check_rates(
    clock: Row, onsets: Table, peaks: Table, index: int, rules: AlarmRules, complete: bool, heard: bool
) -> None:
    """Tests each scale for the start, growth or end of an episode. Sets the clock's `news`.

    A low rate means nothing unless the counts are `complete`. A collapse also needs the feed to have been `heard` from.
    """
    if complete and clock["way"] >= 0 and clock["news"] == QUIET and _is_over(clock):
        still_high = clock["rates"][min(clock["scale"], MAIN_SCALE)] > _MIN_SURGE_RATIO * clock["former"]
        clock["news"] = NEW_NORMAL if clock["way"] == SURGE and still_high and clock["scale"] else ENDED
        restart_recent_rates(clock)
    for scale in range(SCALES):
        departure = _departure(clock, scale, rules.min_llr, complete and heard)
        direction, size = SURGE if departure > 0 else COLLAPSE, abs(departure)
        # A moving average lags, so the CUSUM must confirm that the acts themselves are still unusual.
        if not size or onsets[direction]["excess"] < _MIN_EXCESS_ACTS or index - clock["first_index"] < WARM_UP_EDGES:
            continue
        # An onset at the very start of a stream has no baseline to depart from.
        if 2 * (onsets[direction]["index"] - clock["first_index"]) < WARM_UP_EDGES:
            continue
        # A slow rate that a faster one has fallen back from is the trace of an earlier episode.
        if scale and (clock["rates"][scale - 1] > clock["rates"][scale]) != (direction == SURGE):
            continue
        began = clock["began"] if clock["way"] == direction else onsets[direction]["minute"]
        larger_peaks = record_peak(peaks[direction, scale], began, clock["minute"], size, clock["minute"] - began)
        if clock["way"] < 0 and larger_peaks < rules.max_ranks[scale]:
            _start_episode(clock, onsets, direction, scale, index)
        if clock["way"] == direction and size > _MIN_SIZE_GROWTH * clock["sizes"][scale]:
            clock["sizes"][scale], clock["news"] = size, clock["news"] or GREW
    if clock["way"] == SURGE:
        rate = clock["rates"][min(clock["scale"], MAIN_SCALE)]
        clock["peak"] = max(clock["peak"], rate)
        tripled = rate > _MIN_GROWTH_RATIO * max(clock["published_rate"], clock["high"][MAIN_SCALE])
        if clock["news"] in (QUIET, GREW) and tripled and onsets[GROWTH]["excess"] >= _MIN_EXCESS_ACTS:
            clock["news"], clock["scale"] = TRIPLED, min(clock["scale"], MAIN_SCALE)
            clock["published_rate"] = max(clock["rates"][0], rate)


@inline
def _update_cusum(onset: Row, step: float, clock: Row, index: int) -> None:
    """Adds a step to a CUSUM, and restarts it if it falls to zero or the stream has no baseline yet."""
    # The sum is capped, or an old surge would be taken for the onset of the next.
    excess = smaller(onset["excess"] + step, 2 * _MIN_EXCESS_ACTS + 60 * clock["high"][MAIN_SCALE])
    # The same as `restart`, but without a branch, which would be unpredictable in a quiet stream.
    resets = (excess <= 0) | (clock["minute"] - clock["first_minute"] < _MIN_AGE_MINUTES - 1)
    onset["excess"] = abs(excess * (1 - resets))
    onset["expected"] = resets * clock["expected"] + (1 - resets) * onset["expected"]
    onset["counted"] = resets * clock["counted"] + (1 - resets) * onset["counted"]
    onset["index"] += resets * (index - onset["index"])
    onset["minute"] += resets * (clock["minute"] - onset["minute"])


@inline
def add_minutes(clock: Row, onsets: Table, minutes: int, acts: float, edges: float, index: int) -> None:
    """Moves the clock on by `minutes` within one hour, and adds their counts to the rates and the CUSUMs."""
    age, first_day = clock["minute"] - clock["first_minute"], is_first_day(clock)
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
    above = acts - (1 + (_MIN_SUDDEN_SURGE_RATIO if first_day else _MIN_SURGE_RATIO)) / 2 * high
    below = _COLLAPSE_END_RATIO * low - acts
    _update_cusum(onsets[SURGE], above, clock, index)
    _update_cusum(onsets[COLLAPSE], below, clock, index)
    if clock["minute"] - minutes < clock["excused"]:
        restart(onsets[COLLAPSE], clock, index)
    if clock["way"] >= 0:
        reported = larger(clock["published_rate"] * minutes, high)
        _update_cusum(onsets[GROWTH], acts - (1 + _MIN_GROWTH_RATIO) / 2 * reported, clock, index)
        usual_high = _SURGE_END_RATIO * clock["median_high"][MAIN_SCALE] * minutes
        _update_cusum(onsets[END], usual_high - acts if clock["way"] == SURGE else -below, clock, index)
    if first_day:
        follow_recent_rate(clock, minutes, acts)
