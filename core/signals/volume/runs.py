"""The rule for volume: a run of minutes is reported if its rate is far outside the usual range, at any scale.

Far means by the baseline's margin, and by more than chance explains (a Poisson log-likelihood ratio, or `llr`). The
run's size is the rate that it adds or removes, which must rank among the stream's largest at that scale.
"""

from math import log, sqrt
from typing import NamedTuple

import numpy as np

from shiftwatch.core.episodes.peaks import MAX_PEAKS, record_peak
from shiftwatch.core.episodes.rules import wait
from shiftwatch.core.native.arrays import Row, Table, inline, larger, subroutine
from shiftwatch.core.signals.volume.baseline import MIN_AGE_MINUTES, MIN_MARGIN
from shiftwatch.core.signals.volume.clock import (
    CLIMB,
    COLLAPSE,
    GOING_ON,
    MAIN_SCALE,
    NOTHING,
    OVER,
    OVERTAKEN,
    SCALES,
    SPANS,
    SURGE,
)

_DECAYS = np.exp(-np.arange(61)[:, None] / SPANS)
"""The decay of each moving average over 0 to 60 minutes."""
MIN_EXCESS_ACTS = 25.0
"""A surplus or shortfall of fewer acts is too small to be worth an alert."""
_PAUSE_ACTS = 10.0
"""An ordinary lull is the time in which the usual range would bring this number of acts, within the bounds below."""
_MIN_PAUSE_MINUTES = 5
_MAX_PAUSE_MINUTES = 30
_REPORT_GROWTH = 1.1
"""A run is reported again once its edges, or its size at any scale, have grown by this factor."""
_MIN_PLATEAU_MINUTES = 180
"""A climb that starts this long after a surge did is another surge. An earlier one is part of the same."""


class Rules(NamedTuple):
    """The settings of the kernels that stay fixed during a call."""

    min_llr: float
    max_rank: int
    """The rank among the stream's peaks that a run needs."""
    is_open: bool
    """Whether a run has become a reading and goes on. Reports then do not wait for the next check."""


@inline
def _clear_sums(run: Row, index: int) -> None:
    run["index"] = index
    run["excess"] = run["acts"] = run["edges"] = run["usual"] = 0.0
    run["end_excess"] = run["end_edges"] = run["end_usual"] = run["peak"] = 0.0


@inline
def restart(run: Row, minute: int, index: int) -> None:
    """Empties a run, so that it may begin at this minute."""
    _clear_sums(run, index)
    run["start"] = run["end"] = minute
    run["due"] = 0
    for scale in range(SCALES):
        run["sizes"][scale] = 0.0


@inline
def _pause(clock: Row, direction: int) -> int:
    rate = clock["low"][MAIN_SCALE] if direction == COLLAPSE else clock["high"][MAIN_SCALE]
    minutes = _PAUSE_ACTS / larger(rate, _PAUSE_ACTS / _MAX_PAUSE_MINUTES)
    return int(max(int(minutes), _MIN_PAUSE_MINUTES, clock["step"]))


@inline
def _deadline(run: Row, pause: int) -> int:
    """The minute by which the tracker takes a run to have ended."""
    return int(run["end"] + wait(float(pause), float(run["end"] - run["start"])))


@inline
def _extend(run: Row, clock: Row, direction: int, excess: float, index: int) -> None:
    """Adds to a run's CUSUM. One that has not been reported begins again once it has come to nothing, or has ended."""
    minute = clock["minute"]
    run["excess"] += excess
    if run["due"] and minute <= run["start"]:
        _clear_sums(run, index)
    elif not run["due"] and (run["excess"] <= 0 or minute - clock["first_minute"] < MIN_AGE_MINUTES):
        restart(run, minute, index)
    elif run["excess"] >= run["end_excess"] or minute <= run["end"]:
        run["end"] = max(run["end"], minute)
        run["end_excess"] = run["excess"]
        run["end_edges"] = run["edges"]
        run["end_usual"] = run["usual"]
    elif not run["due"] and minute >= _deadline(run, _pause(clock, direction)):
        restart(run, minute, index)


@inline
def add_minutes(clock: Row, runs: Table, minutes: int, acts: float, edges: float, index: int) -> None:
    """Moves the clock on by `minutes` within one hour, and adds their counts to the rates and the runs."""
    age = clock["minute"] - clock["first_minute"]
    for scale in range(SCALES):
        # A young stream's rate is its mean so far.
        gain = larger(1 - _DECAYS[minutes, scale], minutes / (age + minutes))
        clock["rates"][scale] += gain * (acts / minutes - clock["rates"][scale])
        usual = clock["usual_acts"] if age >= MIN_AGE_MINUTES else acts / minutes
        clock["usual_rates"][scale] += gain * (usual - clock["usual_rates"][scale])
    clock["minute"] += minutes
    for direction in range(CLIMB + (runs[SURGE]["due"] > 0)):
        run = runs[direction]
        run["acts"] += acts
        run["edges"] += edges
        run["usual"] += clock["usual"] * minutes
        run["peak"] = larger(run["peak"], clock["rates"][MAIN_SCALE])
        # The CUSUM's reference is halfway, on a log scale, from the usual range to a rate that would be reported.
        if direction == COLLAPSE:
            excess = clock["low"][MAIN_SCALE] / MIN_MARGIN * minutes - acts
        else:
            high = larger(larger(clock["high"][MAIN_SCALE], run["base"]), 1 / SPANS[MAIN_SCALE])
            excess = acts - sqrt(MIN_MARGIN) * high * minutes
        _extend(run, clock, direction, excess, index)
    if not runs[SURGE]["due"]:
        runs[CLIMB]["excess"] = -np.inf
    if runs[CLIMB]["excess"] <= 0:
        runs[CLIMB]["base"] = runs[SURGE]["peak"]
    if clock["minute"] - minutes < clock["excused"] and not runs[COLLAPSE]["due"]:
        restart(runs[COLLAPSE], clock["minute"], index)


@inline
def _is_far(clock: Row, direction: int, scale: int, rate: float, minutes: float, min_llr: float) -> bool:
    """Whether a mean rate over some minutes is far outside the usual range at one scale."""
    if direction == SURGE:
        bound = larger(clock["high"][scale], 1 / minutes)
        is_beyond = rate > bound * clock["margin"]
    else:
        bound = clock["low"][scale]
        is_beyond = rate * clock["margin"] ** 2 < bound
    return bool(is_beyond and (rate * log(larger(rate, 1e-9) / bound) - rate + bound) * minutes >= min_llr)


@inline
def _size(clock: Row, run: Row, direction: int, scale: int, min_llr: float) -> float:
    """The rate that a run adds or removes at one scale, or 0 unless that rate is far outside the usual range.

    A moving average lags a run that has only begun, and is slow to reach the floor in a collapse. So the run's own mean
    also counts, against the widest range, within the fastest span and beyond the main one. A gap shorter than the
    fastest span is a hiccup of the feed, and no collapse.
    """
    length = float(clock["minute"] - run["start"])
    is_far = _is_far(clock, direction, scale, clock["rates"][scale], SPANS[scale], min_llr)
    has_only_begun = scale == 0 and length <= SPANS[0] and (direction == SURGE or length == SPANS[0])
    is_long = scale == MAIN_SCALE and length >= SPANS[MAIN_SCALE]
    if not is_far and (has_only_begun or is_long):
        is_far = _is_far(clock, direction, 0, run["acts"] / length, length, min_llr)
    if not is_far:
        return 0.0
    excess = clock["rates"][scale] - clock["usual_rates"][scale]
    if direction == SURGE:
        return larger(excess, 0.0)
    # One sender can crowd out the acts of others while the edges keep coming.
    return larger(-excess, 0.0) if run["edges"] * MIN_MARGIN < run["usual"] else 0.0


@inline
def _is_news(clock: Row, run: Row, direction: int, peaks: Table, rules: Rules) -> bool:
    """Records the peaks of a run that goes on. Returns whether it is to be reported, for the first time or again."""
    is_news = run["due"] > 0 and run["end_edges"] + run["end_usual"] > _REPORT_GROWTH * run["reported_edges"]
    for scale in range(SCALES):
        size = _size(clock, run, direction, scale, rules.min_llr)
        if size:
            length = clock["minute"] - run["start"]
            larger_peaks = record_peak(peaks[direction, scale], run["start"], clock["minute"], size, length)
            if (run["due"] or larger_peaks < rules.max_rank) and size > _REPORT_GROWTH * run["sizes"][scale]:
                run["sizes"][scale] = size
                is_news = True
    return bool(is_news)


@inline
def _report(runs: Table, reports: Table, direction: int, pause: int) -> None:
    run = runs[direction]
    run["pause"] = pause
    run["due"] = _deadline(run, pause)
    run["reported_edges"] = run["end_edges"] + run["end_usual"]
    reports[direction] = run
    reports[direction]["status"] = GOING_ON


@subroutine
def close(clock: Row, runs: Table, reports: Table, direction: int, status: int, index: int) -> None:
    """Ends a run. If it has been reported, it is reported a last time, and leaves no trace in the rates."""
    run = runs[direction]
    if run["due"]:
        if clock["minute"] >= run["end"]:
            reports[direction] = run
        reports[direction]["status"] = status
        for scale in range(SCALES * (status != OVERTAKEN)):
            clock["rates"][scale] = clock["usual_rates"][scale]
    restart(run, clock["minute"], index)


@inline
def _overtake(clock: Row, runs: Table, reports: Table, peaks: Table, index: int) -> None:
    """Puts a climb in place of its surge, if it is late and steep enough. It takes the peaks that it has raised."""
    surge = runs[SURGE]
    climb = runs[CLIMB]
    is_late = climb["start"] - surge["start"] > _MIN_PLATEAU_MINUTES
    is_steep = clock["rates"][MAIN_SCALE] > MIN_MARGIN * climb["base"]
    if not (is_late and is_steep and climb["excess"] >= MIN_EXCESS_ACTS):
        return
    for scale in range(SCALES):
        own = peaks[SURGE, scale]
        for k in range(MAX_PEAKS):
            if own["owner"][k] == surge["start"] and own["at"][k] > climb["start"]:
                own["owner"][k] = climb["start"]
    close(clock, runs, reports, SURGE, OVERTAKEN, index)
    runs[SURGE] = climb
    runs[SURGE]["base"] = 0.0


@inline
def needs_check(runs: Table) -> bool:
    """A quick screen for `check`."""
    is_reported = runs[SURGE]["due"] or runs[COLLAPSE]["due"]
    return bool(is_reported or larger(runs[SURGE]["excess"], runs[COLLAPSE]["excess"]) >= MIN_EXCESS_ACTS)


@subroutine
def check(
    clock: Row, runs: Table, reports: Table, peaks: Table, index: int, rules: Rules, is_closed: bool, is_heard: bool
) -> None:
    """Reports each run that has become unusual, has grown, or has ended.

    A low count means nothing until its minute `is_closed`. A new collapse also needs a feed that `is_heard` from.
    """
    minute = clock["minute"]
    for direction in range(SURGE + 1 + is_closed):
        run = runs[direction]
        goes_on = run["end"] == minute and run["excess"] >= MIN_EXCESS_ACTS
        may_report = direction == SURGE or is_heard or run["due"] > 0
        pause = _pause(clock, direction)
        if goes_on and may_report and _is_news(clock, run, direction, peaks, rules):
            _report(runs, reports, direction, pause)
        elif is_closed and 0 < run["due"] <= minute:
            _report(runs, reports, direction, pause)
            if run["due"] <= minute:
                close(clock, runs, reports, direction, OVER, index)
    if is_closed and runs[SURGE]["due"] and minute >= runs[SURGE]["end"]:
        _overtake(clock, runs, reports, peaks, index)


@inline
def adopt_preview(clock: Row, runs: Table, reports: Table, previewed: Table) -> None:
    """Takes the report of a surge that was found in minutes that are still open. It lasts at least that long."""
    found = previewed[SURGE]
    if found["status"] == NOTHING:
        return
    run = runs[SURGE]
    if found["start"] >= clock["minute"]:
        _clear_sums(run, found["index"])
    run["start"] = found["start"]
    run["end"] = found["end"]
    run["due"] = found["due"]
    run["pause"] = found["pause"]
    run["reported_edges"] = found["reported_edges"]
    for scale in range(SCALES):
        run["sizes"][scale] = found["sizes"][scale]
    reports[SURGE] = found
