"""A stream's rate of acts at three scales, against the same hour of its earlier days and weeks.

An act is a run of edges with one source and one time stamp. Time is counted in minutes, and rates are per minute.
"""

from math import log

import numpy as np

from shiftwatch.core.detectors.edge_buffer import LEARNING
from shiftwatch.core.detectors.rarity import forget, offer
from shiftwatch.core.detectors.volume.seasonal_baseline import HOURS, SCALES, SPANS, WEEK_HOURS, expect
from shiftwatch.core.native.arrays import Ids, Ints, Row, Table, inline, kernel, larger, row_type, smaller
from shiftwatch.core.units import MINUTE, NO_TIME

RUSH, COLLAPSE, GROWTH = range(3)
QUIET, RAISED, GREW, ENDED, SETTLED = range(5)
_MAIN = 1

ONSET = row_type(excess=np.float64, index=np.int64, minute=np.int64, expected=np.float64)
"""A CUSUM; where it last stood at zero; and the clock's `expected` there."""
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
"""`high`, `low` and `usual` are for this hour, and `summit` is the usual high of a whole day. `habit` is `high`
without yesterday's say. `expected` adds up the usual edges. `way` is that of the open episode, or -1; `former` was the
summit before it, and `told` its rate when it was last told of."""

_DECAYS = np.exp(-np.arange(61)[:, None] / SPANS)
# A rush is this many times the hour's usual high, and a collapse this part of its usual low. Until three days and a
# week have been seen, an evening or a weekend may yet be new, so it takes more.
_RUSH, _EARLY_RUSH, _COLLAPSE, _EARLY_COLLAPSE = 2.0, 4.0, 1 / 4, 1 / 8
# An episode is over within these parts of the usual high and low.
_CALM_ABOVE, _CALM_BELOW = 1.25, 0.6
# A rush is told of again once it has grown this many times.
_GROWN = 3.0
# Fewer acts more or less than this are not worth anyone's time.
_FEWEST = 25.0
# A rush's size is what it adds, in the day's usual highs; a collapse's is what it takes away, in mean rates. Below
# the first it is a stir in the small hours. Past the second, and so many acts, it is news however often it comes.
SMALLEST, _ALWAYS, _ALWAYS_ACTS = 1 / 3, 1.25, 50.0
# Others must be among the largest: at the main scale two, and one more for each month and so many edges.
_MAIN_RANK, _MINUTES_PER_RANK, _EDGES_PER_RANK = 2, 43_200, 50_000
# Peaks are remembered for half a year, or for so many acts if that is longer.
_MEMORY_MINUTES, _MEMORY_ACTS = 180 * 1440, 500_000
# Edges more than an hour old are a backlog, and no traffic. After so many in a row it is the clock that is wrong.
_BACKLOG, _LOST = 60, 5000


@inline
def memory(clock: Row) -> int:
    """In minutes."""
    return int(max(_MEMORY_MINUTES, _MEMORY_ACTS / max(clock["mean"], 0.01)))


@inline
def _stirring(clock: Row) -> bool:
    """Whether there can be anything to judge."""
    stirring = clock["way"] >= 0
    for scale in range(SCALES):
        beyond = larger(clock["rates"][scale] - clock["high"][scale], clock["low"][scale] - clock["rates"][scale])
        stirring |= beyond * SPANS[scale] > _FEWEST - 1
    return bool(stirring)


@kernel
def _judge(clock: Row, onsets: Table, peaks: Table, index: int, significant: float) -> None:
    minute, age = clock["minute"], clock["minute"] - clock["born"]
    for scale in range(SCALES):
        if age < max(60, 2 * SPANS[scale]):
            break
        rate, high, low = clock["rates"][scale], clock["high"][scale], clock["low"][scale]
        upper = max(high * (_RUSH if age > 3 * 1440 else _EARLY_RUSH), 1 / SPANS[scale])
        lower = low * (_COLLAPSE if age > WEEK_HOURS * 60 else _EARLY_COLLAPSE)
        if clock["way"] >= 0 and scale == clock["scale"] and clock["news"] == QUIET:
            calm = rate < _CALM_ABOVE * clock["habit"][scale] if clock["way"] == RUSH else rate > _CALM_BELOW * low
            # Night hides a collapse, but it is no recovery.
            if calm and (clock["way"] == RUSH or rate > clock["told"] * 2):
                risen = clock["way"] == RUSH and clock["rates"][_MAIN] > _RUSH * clock["former"]
                clock["news"] = SETTLED if risen else ENDED
        if lower <= rate <= upper:
            continue
        way, edge = (RUSH, high) if rate > upper else (COLLAPSE, low)
        count, expected = rate * SPANS[scale], max(edge * SPANS[scale], 1.0)
        if abs(count - expected) < _FEWEST or count * log(max(count, 1e-9) / expected) - count + expected < significant:
            continue
        size = (
            (rate - high) / max(clock["summit"][scale], high, 1 / SPANS[scale])
            if way == RUSH
            else (low - rate) / clock["mean"]
        )
        edges = index - clock["born_index"]
        # A slow rate lags. The acts themselves must still be out of the ordinary.
        if size < SMALLEST or onsets[way]["excess"] < _FEWEST or edges < LEARNING:
            continue
        # A stream that is only getting under way has no usual to depart from.
        if 2 * (onsets[way]["index"] - clock["born_index"]) < LEARNING:
            continue
        rivals = offer(peaks[way, scale], 0, minute, size, int(max(4 * SPANS[scale], 60)))
        rank = (
            _MAIN_RANK + min(age // _MINUTES_PER_RANK, min(edges, _MEMORY_ACTS) // _EDGES_PER_RANK)
            if scale == _MAIN
            else 1
        )
        huge = way == RUSH and scale == _MAIN and size >= _ALWAYS and count - expected >= _ALWAYS_ACTS
        if clock["way"] < 0 and (rivals < rank or huge):
            clock["way"], clock["scale"], clock["news"] = way, max(scale, _MAIN) if way == RUSH else scale, RAISED
            clock["former"] = clock["summit"][_MAIN]
            clock["told"] = clock["peak"] = max(rate, clock["rates"][_MAIN]) if way == RUSH else rate
    if clock["way"] == RUSH:
        clock["peak"] = max(clock["peak"], clock["rates"][_MAIN])
        grown = clock["rates"][_MAIN] > _GROWN * max(clock["told"], clock["high"][_MAIN])
        if clock["news"] == QUIET and grown and onsets[GROWTH]["excess"] >= _FEWEST:
            clock["news"], clock["scale"], clock["told"] = GREW, _MAIN, max(clock["rates"][0], clock["rates"][_MAIN])


@inline
def _climb(onset: Row, step: float, clock: Row, index: int) -> None:
    # With no bound, an old rush would pass for the start of the next.
    excess = smaller(onset["excess"] + step, 2 * _FEWEST + 60 * clock["high"][_MAIN])
    # As `restart`, but with no branch: in a quiet stream this goes either way.
    ends = (excess <= 0) | (clock["minute"] - clock["born"] <= 60)
    onset["excess"], onset["expected"] = (
        abs(excess * (1 - ends)),
        ends * clock["expected"] + (1 - ends) * onset["expected"],
    )
    onset["index"] += ends * (index - onset["index"])
    onset["minute"] += ends * (clock["minute"] - onset["minute"])


@inline
def restart(onset: Row, clock: Row, index: int) -> None:
    onset["excess"], onset["index"], onset["minute"], onset["expected"] = 0.0, index, clock["minute"], clock["expected"]


@inline
def _pass(clock: Row, hours: Table, onsets: Table, minutes: int, index: int) -> None:
    """Let these minutes go by, all in one hour, with the acts that have been counted."""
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
    high, low = clock["high"][_MAIN] * minutes, clock["low"][_MAIN] * minutes
    # Each is measured from halfway to what would raise an alert.
    _climb(onsets[RUSH], acts - (1 + _RUSH) / 2 * high, clock, index)
    _climb(onsets[COLLAPSE], _CALM_BELOW * low - acts, clock, index)
    _climb(onsets[GROWTH], acts - (1 + _GROWN) / 2 * larger(clock["told"] * minutes, high), clock, index)


@inline
def _open_hour(clock: Row, hours: Table) -> None:
    hour = hours[(clock["minute"] // 60 - clock["born"] // 60) % HOURS]
    for scale in range(SCALES):
        hour["high"][scale], hour["low"][scale] = 0.0, np.inf
    hour["edges"] = 0.0


@kernel
def count(
    sources: Ids, times: Ints, start: int, clocks: Table, hours: Table, onsets: Table, peaks: Table, significant: float
) -> int:
    """Counts until there is `news`, and returns where it stopped."""
    clock = clocks[0]
    for k in range(len(times)):
        time, stamps = times[k], clock["stamps"]
        if time == NO_TIME:
            continue
        # Three stamps in a row move the clock, so that one from the future does not.
        earliest = min(time, stamps[0], stamps[1])
        clock["behind"] = clock["behind"] + 1 if time < (clock["minute"] - _BACKLOG) * MINUTE else 0
        if earliest >= (clock["minute"] + 1) * MINUTE or clock["behind"] > _LOST or clock["born"] == NO_TIME:
            minute = (time if earliest == NO_TIME else earliest) // MINUTE
            if clock["born"] == NO_TIME or not 0 < minute - clock["minute"] < HOURS * 60:
                clock["born"], clock["minute"], clock["behind"], clock["acts"], clock["edges"] = minute, minute, 0, 0, 0
                clock["born_index"], clock["news"] = start + k, ENDED if clock["way"] >= 0 else QUIET
                _open_hour(clock, hours)
            while clock["minute"] < minute:
                minutes = 1 if clock["edges"] else min(minute - clock["minute"], 60 - clock["minute"] % 60)
                _pass(clock, hours, onsets, minutes, start + k)
                if clock["minute"] % 60 == 0:
                    expect(clock, hours)
                    _open_hour(clock, hours)
                if clock["minute"] % 1440 == 0:
                    for kind in range(2 * SCALES):
                        forget(peaks[kind // SCALES, kind % SCALES], clock["minute"] - memory(clock))
                if _stirring(clock):
                    _judge(clock, onsets, peaks, start + k, significant)
        if not clock["behind"]:
            clock["acts"] += sources[k] != clock["source"] or time != stamps[1]
            clock["edges"] += 1
        stamps[0], stamps[1], clock["source"] = stamps[1], time, sources[k]
        if clock["news"] != QUIET:
            return start + k + 1
    return start + len(times)
