"""Counts a stream's edges by the minute of their timestamps, and closes each minute when the watermark has passed it.

A closed minute goes into the rates and the history. A surge need not wait for that, since counts only grow: a preview
runs a copy of the clock through the open minutes. Where timestamps are coarse, a count is spread over their step.

The rates count acts. An edge is not a new act if its source is one of the last two in that minute, so a mass mail or
one account's flood adds little.
"""

from typing import Annotated, NamedTuple

import numpy as np

from shiftwatch.core.episodes.peaks import PEAKS
from shiftwatch.core.native.arrays import Array, Ids, Ints, Row, Table, inline, kernel, larger, smaller
from shiftwatch.core.signals.volume.clock import (
    BIN,
    CLOCK,
    COLLAPSE,
    ENDED,
    NEW_NORMAL,
    ONSET,
    OPEN_MINUTES,
    QUIET,
    RAISED,
    restart,
)
from shiftwatch.core.signals.volume.first_day import is_first_day
from shiftwatch.core.signals.volume.history import fill_outage, follow_level
from shiftwatch.core.signals.volume.rate_monitor import AlarmRules, add_minutes, check_rates, needs_test
from shiftwatch.core.signals.volume.seasonal_baseline import HOUR_ROW, HOURS, SCALES, set_baseline
from shiftwatch.core.stream.event_buffer import CHECK_EDGES
from shiftwatch.core.stream.timing.lateness import MAX_LATENESS
from shiftwatch.core.stream.timing.resolution import STEPS
from shiftwatch.core.units import HOUR, MINUTE, NO_TIME
from shiftwatch.core.zone import Zone, offset_at

_OVERDUE_EDGES = 2 * CHECK_EDGES
"""A check is overdue after the time in which this number of edges would usually have come."""
_OVERDUE_AGAIN_EDGES = CHECK_EDGES // 2
"""The same after a check that was overdue."""
_MIN_USUAL_ACTS = 3.0
"""Fewer acts than this in a minute show no recovery, however slow the stream is."""
_MIN_RATE = 0.001
"""Edges per minute. It stands in for the usual rate until that is known."""


class Tables(NamedTuple):
    """The volume detector's state."""

    clock: Annotated[Table, CLOCK]
    hours: Annotated[Table, HOUR_ROW]
    onsets: Annotated[Table, ONSET]
    peaks: Annotated[Table, PEAKS]
    """A row for each direction and scale."""
    bins: Annotated[Table, BIN]


class Edges(NamedTuple):
    """A batch of edges, as these columns of the event buffer."""

    first: Ids
    times: Ints
    stamps: Ints
    fronts: Ints
    marks: Ints
    steps: Array


@inline
def _age(clock: Row) -> int:
    """The hours since the history began."""
    return int(clock["minute"] // 60 - clock["first_minute"] // 60)


@inline
def _open_hour(clock: Row, hours: Table) -> None:
    """Clears the history's row for the hour that starts now."""
    hour = hours[_age(clock) % HOURS]
    for scale in range(SCALES):
        hour["high"][scale], hour["low"][scale] = 0.0, np.inf
    hour["edges"], hour["acts"], hour["shift"] = 0.0, 0.0, clock["shift"]


@inline
def _clear_minutes(bins: Table, start: int, end: int) -> None:
    for minute in range(start, end):
        bins[minute % OPEN_MINUTES]["acts"] = bins[minute % OPEN_MINUTES]["edges"] = 0.0


@kernel
def _set_clock(state: Tables, zone: Zone, minute: int) -> None:
    """Moves the clock to this minute without closing any, and ends any open episode."""
    clock = state.clock[0]
    clock["minute"] = clock["reported_until"] = clock["outage"] = minute
    clock["shift"] = offset_at(zone, minute * MINUTE) // HOUR
    clock["left"] = 0
    clock["acts"] = clock["edges"] = 0.0
    clock["news"] = ENDED if clock["way"] >= 0 else QUIET
    _clear_minutes(state.bins, 0, OPEN_MINUTES)
    _open_hour(clock, state.hours)


@kernel
def _begin_history(state: Tables, zone: Zone, minute: int, index: int) -> None:
    """Starts the history at this minute."""
    clock = state.clock[0]
    clock["first_minute"] = clock["excused"] = minute
    clock["first_index"] = index
    clock["counted"] = max(clock["counted"], index)
    clock["typical"] = clock["typical_acts"] = 0.0
    for scale in range(SCALES):
        clock["low"][scale] = 0.0
    _set_clock(state, zone, minute)


@kernel
def _reopen(state: Tables, zone: Zone, minute: int, index: int) -> None:
    """Opens the minutes from this one again, since the watermark has gone back. The edges before it were not counted.

    The earlier hours' history stays. A first day's baseline is the last minutes, which were wrong, so it begins anew.
    """
    clock = state.clock[0]
    _set_clock(state, zone, minute)
    if is_first_day(clock):
        _begin_history(state, zone, minute, index)
    set_baseline(clock, state.hours)
    # The rates have decayed over time that has not passed.
    for scale in range(SCALES):
        clock["rates"][scale] = clock["usual"]
    for k in range(len(state.onsets)):
        restart(state.onsets[k], clock, index)


@inline
def _next_counts(clock: Row, bins: Table, until: int, closing: bool) -> tuple[int, float, float]:
    """Takes the next minute, or a run of empty minutes within the hour. Returns their number, acts and edges."""
    minute = clock["minute"]
    own = bins[minute % OPEN_MINUTES]
    if not (own["edges"] or clock["left"]):
        end, last = minute + 1, min(until, minute + 60 - minute % 60)
        while end < last and not bins[end % OPEN_MINUTES]["edges"]:
            end += 1
        return end - minute, 0.0, 0.0
    left = clock["left"] or clock["step"]
    acts, edges = clock["acts"] + own["acts"], clock["edges"] + own["edges"]
    clock["left"], clock["acts"], clock["edges"] = left - 1, acts - acts / left, edges - edges / left
    if closing:
        own["acts"] = own["edges"] = 0.0
    return 1, acts / left, edges / left


@inline
def _is_still_collapsed(clock: Row, bins: Table) -> bool:
    """Whether a new collapse goes on in the next minute. It is followed, so that its alert has its length so far."""
    is_low = bins[clock["minute"] % OPEN_MINUTES]["acts"] <= clock["step"] * max(clock["usual"] / 2, _MIN_USUAL_ACTS)
    return bool(clock["news"] == RAISED and clock["way"] == COLLAPSE and is_low)


@kernel
def _advance(
    clocks: Table, onsets: Table, state: Tables, zone: Zone, until: int, heard: int, index: int, rules: AlarmRules
) -> None:
    """Moves a clock towards the minute `until`, and stops at news. The feed was last heard from in minute `heard`.

    With the state's own clock this closes the minutes. With a copy it is a preview, and changes only the peaks.
    """
    clock, hours, closing = clocks[0], state.hours, clocks.ctypes.data == state.clock.ctypes.data
    while clock["minute"] < until and (clock["news"] == QUIET or _is_still_collapsed(clock, state.bins)):
        hour, (minutes, acts, edges) = hours[_age(clock) % HOURS], _next_counts(clock, state.bins, until, closing)
        add_minutes(clock, onsets, minutes, acts, edges, index)
        if closing:
            hour["edges"], hour["acts"] = hour["edges"] + edges, hour["acts"] + acts
            for scale in range(SCALES):
                rate = clock["rates"][scale]
                hour["high"][scale], hour["low"][scale] = (
                    larger(hour["high"][scale], rate),
                    smaller(hour["low"][scale], rate),
                )
        if clock["minute"] % 60 == 0:
            clock["shift"] = offset_at(zone, clock["minute"] * MINUTE) // HOUR
            if closing:
                fill_outage(clock, hours, _age(clock) - 1)
                if follow_level(clock, hours, _age(clock)) and clock["way"] >= 0:
                    clock["news"] = NEW_NORMAL
            set_baseline(clock, hours)
            if closing:
                _open_hour(clock, hours)
        if clock["minute"] > clock["reported_until"] and needs_test(clock):
            check_rates(clock, onsets, state.peaks, index, rules, closing, clock["minute"] <= heard + clock["step"])


@kernel
def _preview(
    state: Tables, clocks: Table, onsets: Table, zone: Zone, newest: int, index: int, rules: AlarmRules
) -> None:
    """Looks for a surge in the open minutes up to the time `newest`, with the spare `clocks` and `onsets`."""
    clock = state.clock[0]
    until = min(newest // MINUTE + clock["step"], clock["minute"] + OPEN_MINUTES)
    if clock["news"] != QUIET or clock["way"] == COLLAPSE or until <= clock["reported_until"]:
        return
    clocks[0], clock["previewed"] = clock, index
    for k in range(len(onsets)):
        onsets[k] = state.onsets[k]
    _advance(clocks, onsets, state, zone, until, until, index, rules)
    found = clocks[0]
    if found["news"] != QUIET:
        clock["way"], clock["news"], clock["scale"] = found["way"], found["news"], found["scale"]
        clock["reported_until"], clock["began"] = found["minute"], found["began"]
        clock["former"] = found["former"]
        clock["published_rate"] = found["published_rate"]
        clock["peak"] = found["peak"]
        for scale in range(SCALES):
            clock["sizes"][scale] = found["sizes"][scale]


@inline
def _add_edge(clock: Row, bins: Table, source: int, stamp: int, believed: bool) -> None:
    """Counts an edge in its own minute, unless that is closed, or the timestamp is a stray beyond the open minutes."""
    minute, senders = stamp // MINUTE, clock["senders"]
    if minute < clock["minute"] or not (believed or minute < clock["minute"] + OPEN_MINUTES):
        return
    if minute != clock["sender_minute"]:
        senders[0], senders[1], clock["sender_minute"] = -1, -1, minute
    own = bins[min(minute, clock["minute"] + OPEN_MINUTES - 1) % OPEN_MINUTES]
    own["acts"], own["edges"] = own["acts"] + ((source != senders[0]) & (source != senders[1])), own["edges"] + 1
    senders[0], senders[1] = source, senders[1] if source == senders[0] else senders[0]


@inline
def _set_overdue(clock: Row, time: int, was_overdue: bool) -> None:
    """Sets when the next check is overdue, after a check at `time`."""
    wait = (_OVERDUE_AGAIN_EDGES if was_overdue else _OVERDUE_EDGES) / max(clock["usual"], clock["mean"], _MIN_RATE)
    clock["overdue"] = time + int((wait + clock["step"]) * MINUTE)


@kernel
def count(
    edges: Edges, start: int, front: int, state: Tables, clocks: Table, onsets: Table, zone: Zone, rules: AlarmRules
) -> tuple[int, bool]:
    """Counts edges from index `start` until the clock has news to handle. Returns the next index, and whether it has.

    `front` is the watermark's front before these edges.

    The start of an episode waits for the next check: a multiple of `CHECK_EDGES` or, if traffic is far below the usual,
    the first edge that is overdue. A collapse is thus not delayed by its own lack of edges.
    """
    clock = state.clock[0]
    for k in range(len(edges.first)):
        now, stamp = start + k + 1, edges.stamps[k]
        checks = now % CHECK_EDGES == 0 or stamp >= clock["overdue"]
        if stamp != NO_TIME and edges.marks[k] != NO_TIME:
            mark, clock["step"] = edges.marks[k] // MINUTE, max(STEPS[edges.steps[k]] // MINUTE, 1)
            next_minute = edges.fronts[k] // MINUTE + 1
            if clock["first_minute"] == NO_TIME or abs(mark - clock["minute"]) >= HOURS * 60:
                _begin_history(state, zone, mark, now - 1)
            elif next_minute < clock["minute"]:
                _reopen(state, zone, next_minute, now - 1)
            elif edges.fronts[k] < front:
                # The timestamps that had moved the front on were wrong.
                _clear_minutes(state.bins, edges.fronts[k] // MINUTE + 1, clock["minute"] + OPEN_MINUTES)
            front = edges.fronts[k]
            believed = edges.times[k] == stamp and front - edges.marks[k] <= 2 * MAX_LATENESS
            _add_edge(clock, state.bins, edges.first[k], stamp, believed)
            if clock["news"] == QUIET and min(mark, stamp // MINUTE) > clock["minute"]:
                _advance(state.clock, state.onsets, state, zone, mark, mark, now - 1, rules)
            if checks:
                _set_overdue(clock, max(edges.times[k], edges.fronts[k]), now % CHECK_EDGES != 0)
            # A preview of many minutes is made less often, so that its cost per edge is bounded.
            open_minutes = edges.fronts[k] // MINUTE + clock["step"] - clock["minute"]
            if now % CHECK_EDGES == 0 and now - clock["previewed"] >= open_minutes // 2:
                _preview(state, clocks, onsets, zone, edges.fronts[k], now, rules)
        if clock["news"] != QUIET and (clock["news"] != RAISED or checks):
            return now, True
    return start + len(edges.first), False


@kernel
def tick(
    mark: int, newest: int, now: int, state: Tables, clocks: Table, onsets: Table, zone: Zone, rules: AlarmRules
) -> bool:
    """Closes the minutes up to a tick's `mark`, and previews those up to `newest`. Returns whether there is news."""
    clock = state.clock[0]
    if clock["news"] == QUIET and mark // MINUTE > clock["minute"]:
        until = min(mark // MINUTE, clock["minute"] + HOURS * 60)
        _advance(state.clock, state.onsets, state, zone, until, newest // MINUTE, now, rules)
    if clock["previewed"] < now:
        _preview(state, clocks, onsets, zone, newest, now, rules)
    return bool(clock["news"] != QUIET)
