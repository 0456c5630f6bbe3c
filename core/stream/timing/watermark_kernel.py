"""The watermark's loop over timestamps. `Watermark` describes the method.

The `front` is the time that the feed has surely reached: the running maximum of the earliest of eight consecutive
timestamps. The `mark` is the front less the allowed lateness. Time before it is closed.

A jump of the front may be a clock's fault, so the mark waits until the new time has lasted. If the earlier time resumes
instead, the front goes back, and nothing has been closed.
"""

from typing import Annotated, NamedTuple

import numpy as np

from shiftwatch.core.native.arrays import Array, Flags, Ints, Row, Table, inline, kernel, row_type
from shiftwatch.core.stream.timing.lateness import LATENESS, MAX_LATENESS, high_quantile, note_lateness
from shiftwatch.core.stream.timing.pauses import PAUSES, note_gap, note_pause
from shiftwatch.core.stream.timing.resolution import RESOLUTION, STEPS, note_difference
from shiftwatch.core.units import MINUTE, NO_TIME, SECOND
from shiftwatch.core.zone import Zone, repeat_delay

WITNESSES = 8
"""The number of consecutive timestamps that move the front."""
JUMP_WITNESSES = 32
"""The number of consecutive timestamps that move the front by more than the tolerance."""
_MIN_JUMP_TIME = 10 * MINUTE
"""How long timestamps must keep coming to close the time that they jumped over, or to outvote a live feed's ticks."""
_MIN_JUMP_EVENTS = 500
"""The number of events that it also takes to close that time, so that a slow feed has more than a few witnesses."""
_REACH_DECAY = 1 - WITNESSES / 2000
"""The factor by which `reach` shrinks in eight events. It thus remembers the gaps of a few thousand."""
_MAX_REACH_GROWTH = 4
"""`reach` grows to at most this multiple of the tolerance at a time, so that one outage teaches little."""
_MAX_BACKFILL_EVENTS = 50_000
"""After more backfilled events than this, with few current ones between, the front goes back to their time."""
_MIN_REPEAT_LATENESS = 30 * MINUTE
"""In the hour that repeats when the clocks go back, a timestamp that is later than this belongs to the repeat."""

POSITION = row_type(
    front=np.int64,
    mark=np.int64,
    ticked=np.int64,
    previous=np.int64,
    dated=np.int64,
    recent=(np.int64, WITNESSES),
    dates=(np.int64, WITNESSES),
    kept=np.int64,
    first_front=np.int64,
    reach=np.float64,
    reach_from=np.int64,
    ahead=np.int64,
    falling=np.int64,
    backfilled=np.int64,
    undated=np.int64,
    jump=np.int64,
    jumped_from=np.int64,
    jumped_at=np.int64,
    peak=np.int64,
    last_closed=np.int64,
)
"""Where the feed's time stands.

- `ticked`: the time up to which ticks have shown that nothing more has come.
- `previous`, `dated`: the last event's timestamp, and the date that it was given.
- `recent`, `dates`: ring buffers of the same for the last eight events, backfilled ones aside.
- `kept`: the number of events that have passed through those rings.
- `first_front`: the first value that the front had.
- `reach`: the decaying maximum of the front's advance in eight events. `reach_from` is the front at its last update.
- `ahead`: the number of consecutive timestamps beyond the tolerance.
- `falling`: the number of consecutive times that the timestamp changed to an earlier one.
- `backfilled`: the number of events that speak for an earlier time, less that of the current events since.
- `undated`: the number of events without a timestamp since the last tick.
- `jump`: the length of the front's last jump, or 0. `jumped_from` and `jumped_at` are the front and `kept` before it.
- `peak`: the latest timestamp that was not a stray.
- `last_closed`: the last timestamp that came when its time was already closed.
"""
COUNTS = row_type(
    events=np.int64,
    ahead=np.int64,
    behind=np.int64,
    falling=np.int64,
    run=(np.int64, 3),
    longest=(np.int64, 3),
)
"""Counts for the user.

- `events`: the events with a timestamp. `ahead` and `behind` are the strays among them.
- `falling`: the events in long runs of falling timestamps.
- `run`, `longest`: the current and the longest run of events in closed time, as a count and its first and last stamps.
"""


class Tables(NamedTuple):
    """The watermark's state, as one-row tables."""

    position: Annotated[Table, POSITION]
    resolution: Annotated[Table, RESOLUTION]
    lateness: Annotated[Table, LATENESS]
    """Measured from the front, which is itself held back by late events."""
    disorder: Annotated[Table, LATENESS]
    """The same measured from `peak`, which is what a user means by lateness."""
    pauses: Annotated[Table, PAUSES]
    counts: Annotated[Table, COUNTS]


class Rules(NamedTuple):
    """The settings of `read` that stay fixed during a batch."""

    min_tolerance: int
    believed: int
    """The number of timestamps at the start that are all believed, since there is nothing yet to judge them by."""
    live: bool
    """Whether ticks measure the feed's pauses. Otherwise its timestamps do."""


class Bounds(NamedTuple):
    """The resolution, the allowed lateness and the tolerance as they stand, in microseconds."""

    step: int
    lateness: int
    tolerance: int


class Timing(NamedTuple):
    """The watermark's reading of each event. The fields are columns of the event buffer, and so stored keys."""

    times: Ints
    """The event's date: its timestamp, or the front if that is a stray. `NO_TIME` if it has no timestamp."""
    stamps: Ints
    """The event's timestamp, stray or not."""
    fronts: Ints
    """The front after the event, or the mark if a tick has put that later. `NO_TIME` for the first few events."""
    marks: Ints
    steps: Array
    """The resolution of the timestamps, as an index of `STEPS`."""
    replayed: Flags
    """Whether the event's time was already closed, and it follows on from the last such event, as in a backfill."""

    @staticmethod
    def zeros(events: int) -> "Timing":
        """Columns of zeros for this number of events."""
        times, stamps, fronts, marks = np.zeros((4, events), np.int64)
        return Timing(times, stamps, fronts, marks, np.zeros(events, np.int8), np.zeros(events, np.bool_))


@inline
def _compare_with_previous(at: Row, resolution: Row, counts: Row, stamp: int) -> None:
    """Learns from the difference between a timestamp and the one before it."""
    if at["previous"] != NO_TIME:
        note_difference(resolution, abs(stamp - at["previous"]))
    if at["previous"] != NO_TIME and stamp != at["previous"]:
        at["falling"] = at["falling"] + 1 if stamp < at["previous"] else 0
    at["previous"] = stamp
    counts["events"] += 1
    counts["falling"] += at["falling"] >= WITNESSES


@inline
def _is_replayed(at: Row, counts: Row, stamp: int, step: int, near: int) -> bool:
    """Whether an event's time is already closed, and is `near` to that of the last such event. Counts runs of them."""
    run, closed = counts["run"], stamp + step < min(at["mark"], at["front"])
    run[0], run[1], run[2] = (run[0] + 1) * closed, run[1] if run[0] else stamp, stamp
    if not closed:
        return False
    if run[0] > counts["longest"][0]:
        counts["longest"][0], counts["longest"][1], counts["longest"][2] = run[0], run[1], run[2]
    follows, at["last_closed"] = stamp - near <= at["last_closed"] <= stamp + near, stamp
    return bool(follows)


@inline
def _is_backfilled(at: Row, stamp: int, bounds: Bounds) -> bool:
    """Whether an event is too far behind the front to be merely late. It then moves nothing, and teaches nothing."""
    return bool(stamp + bounds.tolerance + MAX_LATENESS < at["front"])


@inline
def _is_jump_in_doubt(at: Row) -> bool:
    """Whether the front has jumped, and the new time has not lasted yet."""
    lasted = at["front"] - at["jumped_from"] - at["jump"]
    is_brief = lasted < _MIN_JUMP_TIME or at["kept"] - at["jumped_at"] < _MIN_JUMP_EVENTS
    return bool(at["jump"] > 0 and is_brief and lasted < at["jump"])


@inline
def _undoes_jump(at: Row, stamp: int, bounds: Bounds) -> bool:
    """Whether a timestamp goes on from the time before the last jump. One in a page that runs newest first does not."""
    if not at["jump"] or at["falling"] >= WITNESSES:
        return False
    return bool(
        min(at["jumped_from"], at["mark"]) <= stamp + bounds.tolerance and stamp < at["front"] - at["jump"] // 2
    )


@inline
def _undoes_tick(at: Row, stamp: int, bounds: Bounds) -> bool:
    """Whether a timestamp goes on from the last events, in time that ticks have closed since."""
    return bool(at["front"] <= stamp + bounds.tolerance < at["mark"] and at["front"] < at["mark"])


@inline
def _follow_earlier_time(at: Row, counts: Row, stamp: int, bounds: Bounds) -> None:
    """Takes the watermark back once the events that speak for an earlier time outnumber those that moved it on."""
    is_backfilled = _is_backfilled(at, stamp, bounds)
    undoes_jump = _undoes_jump(at, stamp, bounds)
    undoes_tick = _undoes_tick(at, stamp, bounds)
    if not (is_backfilled or undoes_jump or undoes_tick):
        at["backfilled"] = max(at["backfilled"] - 1, 0)
        return
    at["backfilled"] += 1
    if undoes_jump:
        witnesses = at["kept"] - at["jumped_at"] - (0 if is_backfilled else at["backfilled"])
        against = 0 if _is_jump_in_doubt(at) else witnesses
    else:
        witnesses = against = 0 if undoes_tick else at["kept"]
    if at["backfilled"] <= min(max(against, JUMP_WITNESSES), _MAX_BACKFILL_EVENTS):
        return
    at["backfilled"] = at["jump"] = at["ahead"] = 0
    if undoes_jump:
        counts["ahead"] += JUMP_WITNESSES + max(witnesses, 0)
        at["front"] = at["reach_from"] = at["peak"] = stamp
        for k in range(WITNESSES):
            at["recent"][k] = at["dates"][k] = stamp
    if undoes_jump or undoes_tick:
        at["mark"] = min(at["mark"], at["front"] - bounds.lateness)
    else:
        at["front"] = at["mark"] = at["ticked"] = at["peak"] = NO_TIME
        at["kept"] = 0


@inline
def _has_slowed(at: Row, now: int) -> bool:
    """Whether the recent timestamps span more time than the gap before them. The feed has then slowed, not jumped."""
    earliest = latest = at["recent"][0]
    for stamp in at["recent"]:
        earliest, latest = min(earliest, stamp), max(latest, stamp)
    return bool(earliest - now <= latest - earliest)


@inline
def _lower_median(stamps: Ints) -> int:
    """The lower median of a few timestamps. The front starts there, since the earliest may be a stray."""
    median = NO_TIME
    for stamp in stamps:
        earlier = 0
        for other in stamps:
            earlier += other < stamp
        median = max(median, stamp) if 2 * earlier < len(stamps) else median
    return median


@inline
def _move_front(at: Row, pauses: Row, uncertainty: int, step: int, live: bool) -> None:
    """Moves the front to the earliest of the recent timestamps, if that is later."""
    earliest = at["recent"][0]
    for k in range(1, WITNESSES):
        earliest = min(earliest, at["recent"][k])
    if at["front"] == NO_TIME:
        at["front"] = at["first_front"] = at["reach_from"] = _lower_median(at["recent"])
    gap = max(earliest - at["front"], 0)
    note_gap(pauses, gap, uncertainty)
    if not live:
        note_pause(pauses, at["front"], gap - step, at["kept"])
    if at["ahead"] >= JUMP_WITNESSES:
        at["jump"] = gap
        at["jumped_from"] = at["front"]
        at["jumped_at"] = at["kept"]
    at["front"] += gap


@inline
def _witness(at: Row, pauses: Row, counts: Row, stamp: int, bounds: Bounds, young: bool, live: bool) -> bool:
    """Adds a timestamp to the recent ones, and moves the front if they agree. Returns whether it is a stray ahead."""
    now = max(at["front"], at["ticked"])
    at["recent"][at["kept"] % WITNESSES], at["kept"] = stamp, at["kept"] + 1
    ahead = at["front"] != NO_TIME and stamp > now + bounds.tolerance
    # Timestamps that were ahead count as strays only once an earlier, ordinary one has followed them.
    counts["ahead"] += 0 if ahead or young or not at["falling"] else at["ahead"]
    at["ahead"] = (at["ahead"] + 1) * ahead
    jumps = at["ahead"] >= WITNESSES and (young or at["ahead"] >= JUMP_WITNESSES or _has_slowed(at, now))
    jumps &= young or not live or at["ahead"] * pauses["times"][1] >= _MIN_JUMP_TIME * pauses["events"][1]
    if at["kept"] >= WITNESSES and (jumps or at["ahead"] < WITNESSES):
        _move_front(at, pauses, bounds.step + bounds.lateness + SECOND, bounds.step, live)
    if jumps:
        at["ahead"], ahead = 0, stamp > at["front"] + bounds.tolerance
    return bool(ahead)


@inline
def _move_mark(at: Row, lateness: Row, stamp: int, reach: int) -> None:
    """Moves the mark after the front, and now and then updates the reach and the allowed lateness."""
    if at["kept"] % WITNESSES == 0:
        advance = min(at["front"] - at["reach_from"], _MAX_REACH_GROWTH * reach)
        at["reach"], at["reach_from"] = max(at["reach"] * _REACH_DECAY, advance), at["front"]
        lateness["allowed"] = high_quantile(lateness)
    # A late event closes no time. In a page that is sorted newest first, earlier ones are still to come.
    if at["front"] != NO_TIME and stamp >= at["front"] + (at["falling"] > 0) and not _is_jump_in_doubt(at):
        at["mark"] = max(at["mark"], at["front"] - lateness["allowed"])


@kernel
def read(stamps: Ints, tables: Tables, rules: Rules, zone: Zone, out: Timing) -> None:
    """Moves the watermark by these timestamps, and fills `out`."""
    at, resolution, lateness = tables.position[0], tables.resolution[0], tables.lateness[0]
    disorder, pauses, counts = tables.disorder[0], tables.pauses[0], tables.counts[0]
    for k in range(len(stamps)):
        stamp, date, replayed = stamps[k], stamps[k], False
        at["undated"] += stamp == NO_TIME
        if stamp != NO_TIME:
            if stamp + _MIN_REPEAT_LATENESS < max(at["front"], at["dated"]):
                stamp += repeat_delay(zone, stamp)
            _compare_with_previous(at, resolution, counts, stamp)
            step, reach = STEPS[resolution["step"]], max(rules.min_tolerance, int(2 * at["reach"]))
            bounds = Bounds(step, lateness["allowed"], reach + step + lateness["allowed"])
            young, replayed = counts["events"] <= rules.believed, _is_replayed(at, counts, stamp, step, reach + step)
            _follow_earlier_time(at, counts, stamp, bounds)
            backfilled = _is_backfilled(at, stamp, bounds)
            ahead = False
            behind = backfilled or stamp + bounds.tolerance < min(at["mark"], at["front"])
            if not backfilled:
                note_lateness(lateness, max(at["front"], at["ticked"], stamp) - stamp)
                ahead = _witness(at, pauses, counts, stamp, bounds, young, rules.live)
                _move_mark(at, lateness, stamp, reach)
            if not (backfilled or ahead or at["front"] == NO_TIME):
                at["peak"] = max(at["peak"], stamp)
                note_lateness(disorder, at["peak"] - stamp)
            counts["behind"] += behind
            at["dated"] = date = max(at["front"], at["ticked"]) if (ahead or behind) and not young else stamp
            if not backfilled:
                at["dates"][(at["kept"] - 1) % WITNESSES] = date
        out.times[k], out.stamps[k], out.steps[k] = date, stamp, resolution["step"]
        out.fronts[k], out.marks[k], out.replayed[k] = max(at["front"], at["mark"]), at["mark"], replayed
