"""Counts a stream's edges by the minute of their timestamps, and closes each minute when the watermark has passed it.

A closed minute goes into the rates and the history. A surge need not wait for that, since counts only grow: a preview
runs a copy of the clock through the open minutes. Where timestamps are coarse, a count is spread over their step.

The rates count acts. An edge is not a new act if its source is one of the last two in that minute, so a mass mail or
one account's flood adds little.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from shiftwatch.core.episodes.peaks import PEAKS
from shiftwatch.core.native.arrays import (
    Array,
    Ids,
    Ints,
    Row,
    Table,
    borrowed,
    inline,
    kernel,
    larger,
    smaller,
    subroutine,
)
from shiftwatch.core.signals.volume import baseline
from shiftwatch.core.signals.volume.baseline import HOUR_ROW, HOURS, age_of
from shiftwatch.core.signals.volume.clock import (
    BIN,
    CLOCK,
    COLLAPSE,
    CUT_SHORT,
    GOING_ON,
    NEW_NORMAL,
    NOTHING,
    OPEN_MINUTES,
    RUN,
    SCALES,
    SURGE,
)
from shiftwatch.core.signals.volume.history import fill_outage, follow_level
from shiftwatch.core.signals.volume.runs import (
    MIN_EXCESS_ACTS,
    Rules,
    add_minutes,
    adopt_preview,
    check,
    close,
    needs_check,
)
from shiftwatch.core.stream.event_buffer import CHECK_EDGES
from shiftwatch.core.stream.timing.lateness import MAX_LATENESS
from shiftwatch.core.stream.timing.resolution import STEPS
from shiftwatch.core.units import HOUR, MINUTE, NO_TIME
from shiftwatch.core.zone import Zone, offset_at

_OVERDUE_EDGES = 2 * CHECK_EDGES
"""A check is overdue after the time in which this number of edges would usually have come."""
_OVERDUE_AGAIN_EDGES = CHECK_EDGES // 2
"""The same after a check that was overdue."""
_MAX_UNDATED_MINUTES = 60
"""A longer gap after edges without a time may come from a stray timestamp."""
_MIN_RATE = 0.001
"""Edges per minute. It stands in for the usual rate until that is known."""


class Tables(NamedTuple):
    """The volume detector's state."""

    clock: Annotated[Table, CLOCK]
    hours: Annotated[Table, HOUR_ROW]
    runs: Annotated[Table, RUN]
    reports: Annotated[Table, RUN]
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
def _open_hour(clock: Row, hours: Table) -> None:
    """Clears the history's row for the hour that starts now."""
    hour = hours[age_of(clock) % HOURS]
    for scale in range(SCALES):
        hour["high"][scale] = 0.0
        hour["low"][scale] = np.inf
    hour["edges"] = hour["acts"] = 0.0
    hour["shift"] = clock["shift"]


@inline
def _clear_minutes(bins: Table, start: int, end: int) -> None:
    for minute in range(start, end):
        bins[minute % OPEN_MINUTES]["acts"] = bins[minute % OPEN_MINUTES]["edges"] = 0.0


@subroutine
def _set_clock(state: Tables, zone: Zone, minute: int, index: int) -> None:
    """Moves the clock to this minute without closing any.

    The history starts again unless it reaches that minute. It also does on a first day, whose baseline is made of the
    last minutes, which were wrong.
    """
    clock = state.clock[0]
    first = clock["first_minute"]
    if first == NO_TIME or minute // 60 - first // 60 < 24 or abs(minute - clock["minute"]) >= HOURS * 60:
        clock["first_minute"] = clock["excused"] = minute
        clock["first_index"] = index
        clock["typical"] = clock["typical_acts"] = 0.0
    for direction in range(len(state.reports)):
        close(clock, state.runs, state.reports, direction, CUT_SHORT, index)
        state.runs[direction]["start"] = state.runs[direction]["end"] = minute
    clock["minute"] = minute
    clock["shift"] = offset_at(zone, minute * MINUTE) // HOUR
    clock["left"] = 0
    clock["acts"] = clock["edges"] = 0.0
    _clear_minutes(state.bins, 0, OPEN_MINUTES)
    _open_hour(clock, state.hours)
    baseline.set_from_earlier_days(clock, state.hours)
    # The rates have decayed over time that has not passed.
    for scale in range(SCALES):
        clock["rates"][scale] = clock["usual_rates"][scale] = clock["usual_acts"]


@inline
def _next_counts(clock: Row, bins: Table, until: int, closing: bool) -> tuple[int, float, float]:
    """Takes the next minute, or a run of empty minutes within the hour. Returns their number, acts and edges."""
    minute = clock["minute"]
    own = bins[minute % OPEN_MINUTES]
    if not (own["edges"] or clock["left"]):
        end = minute + 1
        last = min(until, minute + 60 - minute % 60)
        while end < last and not bins[end % OPEN_MINUTES]["edges"]:
            end += 1
        return end - minute, 0.0, 0.0
    left = clock["left"] or clock["step"]
    acts = clock["acts"] + own["acts"]
    edges = clock["edges"] + own["edges"]
    clock["left"] = left - 1
    clock["acts"] = acts - acts / left
    clock["edges"] = edges - edges / left
    if closing:
        own["acts"] = own["edges"] = 0.0
    return 1, acts / left, edges / left


@inline
def _add_to_history(hour: Row, clock: Row, acts: float, edges: float) -> None:
    hour["edges"] += edges
    hour["acts"] += acts
    for scale in range(SCALES):
        hour["high"][scale] = larger(hour["high"][scale], clock["rates"][scale])
        hour["low"][scale] = smaller(hour["low"][scale], clock["rates"][scale])


@inline
def _begin_hour(state: Tables, zone: Zone, index: int, closing: bool) -> None:
    clock = state.clock[0]
    clock["shift"] = offset_at(zone, clock["minute"] * MINUTE) // HOUR
    if closing:
        fill_outage(clock, state.hours, age_of(clock) - 1)
        if follow_level(state.hours, age_of(clock)):
            for direction in range(len(state.reports)):
                close(clock, state.runs, state.reports, direction, NEW_NORMAL, index)
    baseline.set_from_earlier_days(clock, state.hours)
    if closing:
        _open_hour(clock, state.hours)


@inline
def _has_ended_run(reports: Table) -> bool:
    return bool(max(reports[SURGE]["status"], reports[COLLAPSE]["status"]) > GOING_ON)


@kernel
def _advance(state: Tables, zone: Zone, until: int, heard: int, index: int, rules: Rules, closing: Any) -> None:
    """Moves the clock towards the minute `until`, and stops where a reported run ends.

    The feed was last heard from in the minute `heard`. Unless it is `closing` the minutes, the history is not changed.
    Kernels pass that as `np.bool_`, or numba would compile this once for each value.
    """
    clock = state.clock[0]
    runs = state.runs
    while clock["minute"] < until and not _has_ended_run(state.reports):
        hour = state.hours[age_of(clock) % HOURS]
        is_reported = runs[SURGE]["due"] or runs[COLLAPSE]["due"]
        minutes, acts, edges = _next_counts(clock, state.bins, clock["minute"] + 1 if is_reported else until, closing)
        add_minutes(clock, runs, minutes, acts, edges, index)
        if closing:
            _add_to_history(hour, clock, acts, edges)
        if needs_check(runs):
            is_heard = clock["minute"] <= heard + clock["step"]
            check(clock, runs, state.reports, state.peaks, index, rules, closing, is_heard)
        is_outage = not acts and clock["usual_acts"] * minutes >= MIN_EXCESS_ACTS
        if age_of(clock) < 24 and not (is_outage or runs[SURGE]["due"] or runs[COLLAPSE]["due"]):
            baseline.set_from_recent_minutes(clock, minutes, acts, edges)
        if clock["minute"] % 60 == 0:
            _begin_hour(state, zone, index, closing)


@kernel
def _preview(state: Tables, spare: Tables, zone: Zone, newest: int, index: int, rules: Rules) -> None:
    """Looks for a surge in the open minutes up to the time `newest`. `spare` has its own clock, runs and reports."""
    clock = state.clock[0]
    until = min(newest // MINUTE + clock["step"], clock["minute"] + OPEN_MINUTES)
    if _has_ended_run(state.reports) or state.runs[COLLAPSE]["due"]:
        return
    clock["previewed"] = index
    spare.clock[0] = clock
    for row in range(len(state.runs)):
        spare.runs[row] = state.runs[row]
    spare.reports[SURGE]["status"] = NOTHING
    _advance(spare, zone, until, until, index, rules, np.bool_(False))
    adopt_preview(clock, state.runs, state.reports, spare.reports)


@inline
def _add_edge(clock: Row, bins: Table, source: int, stamp: int, believed: bool) -> None:
    """Counts an edge in its own minute, unless that is closed, or the timestamp is a stray beyond the open minutes."""
    minute = stamp // MINUTE
    senders = clock["senders"]
    if minute < clock["minute"] or not (believed or minute < clock["minute"] + OPEN_MINUTES):
        return
    if minute != clock["sender_minute"]:
        senders[0] = senders[1] = -1
        clock["sender_minute"] = minute
    own = bins[min(minute, clock["minute"] + OPEN_MINUTES - 1) % OPEN_MINUTES]
    own["acts"] += (source != senders[0]) & (source != senders[1])
    own["edges"] += 1
    senders[1] = senders[1] if source == senders[0] else senders[0]
    senders[0] = source


@inline
def _set_overdue(clock: Row, time: int, was_overdue: bool) -> None:
    """Sets when the next check is overdue, after a check at `time`."""
    rate = max(clock["usual"], clock["usual_rates"][SCALES - 1], _MIN_RATE)
    minutes = (_OVERDUE_AGAIN_EDGES if was_overdue else _OVERDUE_EDGES) / rate
    clock["overdue"] = time + int((minutes + clock["step"]) * MINUTE)


@inline
def _borrowed(state: Tables) -> Tables:
    return Tables(
        borrowed(state.clock),
        borrowed(state.hours),
        borrowed(state.runs),
        borrowed(state.reports),
        borrowed(state.peaks),
        borrowed(state.bins),
    )


@kernel
def count(
    edges: Edges, first: int, start: int, state: Tables, spare: Tables, zone: Zone, rules: Rules
) -> tuple[int, bool]:
    """Counts edges from index `start` until there is a report. Returns the next index, and whether there is.

    `edges` begin at the index `first`, which is before `start` if the stream has an edge there.

    A first report waits for the next check: a multiple of `CHECK_EDGES` or, if traffic is far below the usual, the
    first edge that is overdue. A collapse is thus not delayed by its own lack of edges.
    """
    state = _borrowed(state)
    spare = _borrowed(spare)
    zone = Zone(borrowed(zone.starts), borrowed(zone.offsets))
    clock = state.clock[0]
    front = edges.fronts[max(start - first - 1, 0)]
    previous = edges.stamps[max(start - first - 1, 0)]
    for k in range(start - first, len(edges.first)):
        now = first + k + 1
        stamp = edges.stamps[k]
        checks = now % CHECK_EDGES == 0 or stamp >= clock["overdue"]
        if stamp != NO_TIME and edges.marks[k] != NO_TIME:
            mark = edges.marks[k] // MINUTE
            clock["step"] = max(STEPS[edges.steps[k]] // MINUTE, 1)
            next_minute = edges.fronts[k] // MINUTE + 1
            if clock["first_minute"] == NO_TIME or abs(mark - clock["minute"]) >= HOURS * 60:
                _set_clock(state, zone, mark, now - 1)
            elif next_minute < clock["minute"]:
                # Time has gone back. The edges before the front were not counted, so their minutes stay closed.
                _set_clock(state, zone, next_minute, now - 1)
            elif edges.fronts[k] < front:
                # The timestamps that had moved the front on were wrong.
                _clear_minutes(state.bins, edges.fronts[k] // MINUTE + 1, clock["minute"] + OPEN_MINUTES)
            front = edges.fronts[k]
            if previous == NO_TIME and 1 < stamp // MINUTE - clock["sender_minute"] < _MAX_UNDATED_MINUTES:
                # The empty minutes had edges without a time, as in a bulk load into a live feed.
                clock["excused"] = max(clock["excused"], stamp // MINUTE + 1)
            believed = edges.times[k] == stamp and front - edges.marks[k] <= 2 * MAX_LATENESS
            _add_edge(clock, state.bins, edges.first[k], stamp, believed)
            if mark > clock["minute"]:
                _advance(state, zone, mark, mark, now - 1, rules, np.bool_(True))
            if checks:
                _set_overdue(clock, max(edges.times[k], front), now % CHECK_EDGES != 0)
            # A preview of many minutes is made less often, so that its cost per edge is bounded.
            open_minutes = front // MINUTE + clock["step"] - clock["minute"]
            if now % CHECK_EDGES == 0 and now - clock["previewed"] >= open_minutes // 2:
                _preview(state, spare, zone, front, now, rules)
        previous = stamp
        if (checks or rules.is_open) and (state.reports[SURGE]["status"] or state.reports[COLLAPSE]["status"]):
            return now, True
    return first + len(edges.first), False


def catch_up(mark: int, newest: int, now: int, state: Tables, spare: Tables, zone: Zone, rules: Rules) -> None:
    """Closes the minutes up to the time `mark`, and previews those up to `newest` unless that has been done."""
    clock = state.clock[0]
    until = min(mark // MINUTE, int(clock["minute"]) + HOURS * 60)
    _advance(state, zone, until, newest // MINUTE, now, rules, True)
    if clock["previewed"] < now:
        _preview(state, spare, zone, newest, now, rules)
