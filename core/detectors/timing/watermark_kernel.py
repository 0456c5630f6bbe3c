"""The watermark's loop over timestamps. `Watermark` describes the method.

The `front` is the time that the feed has surely reached: the running maximum of the earliest of eight consecutive
timestamps. The `mark` is the front less the allowed lateness. Time before it is closed.
"""

from typing import NamedTuple

import numpy as np

from shiftwatch.core.detectors.timing.lateness import MAX_LATENESS, high_quantile, note_lateness
from shiftwatch.core.detectors.timing.pauses import note_gap, note_pause
from shiftwatch.core.detectors.timing.resolution import STEPS, note_difference
from shiftwatch.core.native.arrays import Array, Flags, Ints, Row, Table, inline, kernel, row_type
from shiftwatch.core.units import MINUTE, NO_TIME, SECOND
from shiftwatch.core.zone import Zone, repeat_delay

WITNESSES = 8
"""The number of consecutive timestamps that move the front."""
JUMP_WITNESSES = 32
"""The number of consecutive timestamps that move the front by more than the tolerance."""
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
    born=np.int64,
    reach=np.float64,
    reach_from=np.int64,
    ahead=np.int64,
    falling=np.int64,
    backfilled=np.int64,
    jumped_from=np.int64,
    jumped_at=np.int64,
    peak=np.int64,
    last_closed=np.int64,
)
"""Where the feed's time stands.

- `ticked`: the time up to which ticks have shown that nothing more has come.
- `previous`, `dated`: the last event's timestamp, and the date that it was given.
- `recent`, `dates`: ring buffers of the same for the last eight events, backfilled ones aside.
- `kept`: the number of events that have passed through those rings, and `born` the first front.
- `reach`: the decaying maximum of the front's advance in eight events. `reach_from` is the front at its last update.
- `ahead`: the number of consecutive timestamps beyond the tolerance.
- `falling`: the number of consecutive times that the timestamp changed to an earlier one.
- `backfilled`: the number of backfilled events, less that of the current events since.
- `jumped_from`, `jumped_at`: the front, and `kept`, before the last jump by more than `MAX_LATENESS`.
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
    """The watermark's state, as one-row tables. The field names are stored keys."""

    position: Table
    resolution: Table
    lateness: Table
    """Measured from the front, which is itself held back by late events."""
    disorder: Table
    """The same measured from `peak`, which is what a user means by lateness."""
    pauses: Table
    counts: Table


class Rules(NamedTuple):
    """The settings of `read` that stay fixed during a batch."""

    min_tolerance: int
    believed: int
    """The number of timestamps at the start that are all believed, since there is nothing yet to judge them by."""
    live: bool
    """Whether ticks measure the feed's pauses. Otherwise its timestamps do."""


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


@inline
def _compare_with_previous(at: Row, resolution: Row, counts: Row, stamp: int) -> None:
    """Learns from the difference between a timestamp and the one before it."""
    if at["previous"] != NO_TIME and stamp != at["previous"]:
        note_difference(resolution, abs(stamp - at["previous"]))
        at["falling"] = at["falling"] + 1 if stamp < at["previous"] else 0
    at["previous"] = stamp
    counts["events"] += 1
    counts["falling"] += at["falling"] >= WITNESSES


@inline
def _count_closed(counts: Row, stamp: int, closed: bool) -> None:
    """Follows the runs of events whose time is already closed."""
    run = counts["run"]
    run[0], run[1], run[2] = (run[0] + 1) * closed, run[1] if run[0] else stamp, stamp
    if run[0] > counts["longest"][0]:
        for k in range(len(run)):
            counts["longest"][k] = run[k]


@inline
def _outvotes_front(at: Row, stamp: int, tolerance: int) -> bool:
    """Counts a backfilled event. Returns whether such events now outnumber those that put the front where it is."""
    at["backfilled"] += 1
    undoes_jump = at["jumped_at"] > 0 and stamp >= at["jumped_from"] - tolerance
    support = at["kept"] - undoes_jump * at["jumped_at"]
    return bool(at["backfilled"] > min(max(support, JUMP_WITNESSES), _MAX_BACKFILL_EVENTS))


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
        at["front"] = at["born"] = at["reach_from"] = _lower_median(at["recent"])
    gap = max(earliest - at["front"], 0)
    note_gap(pauses, gap, uncertainty)
    if not live:
        note_pause(pauses, at["front"], gap - step, at["kept"])
    if at["ahead"] >= WITNESSES and gap > MAX_LATENESS:
        at["jumped_from"], at["jumped_at"] = at["front"], at["kept"]
    at["front"] += gap


@kernel
def read(stamps: Ints, tables: Tables, rules: Rules, zone: Zone, out: Timing) -> None:
    """Moves the watermark by these timestamps, and fills `out`."""
    at, resolution, lateness = tables.position[0], tables.resolution[0], tables.lateness[0]
    pauses, counts = tables.pauses[0], tables.counts[0]
    for k in range(len(stamps)):
        stamp = date = stamps[k]
        replayed = False
        if stamp != NO_TIME:
            if stamp + _MIN_REPEAT_LATENESS < max(at["front"], at["dated"]):
                stamp = date = stamp + repeat_delay(zone, stamp)
            _compare_with_previous(at, resolution, counts, stamp)
            step, reach = STEPS[resolution["step"]], max(rules.min_tolerance, 2 * at["reach"])
            tolerance, young = int(reach) + step + lateness["allowed"], counts["events"] <= rules.believed
            closed = stamp + step < min(at["mark"], at["front"])
            _count_closed(counts, stamp, closed)
            if closed:
                replayed = stamp - int(reach) - step <= at["last_closed"] <= stamp + int(reach) + step
                at["last_closed"] = stamp
            backfilled = stamp + tolerance + MAX_LATENESS < at["front"]
            if backfilled and _outvotes_front(at, stamp, tolerance + MAX_LATENESS):
                at["front"] = at["mark"] = at["ticked"] = at["peak"] = NO_TIME
                at["kept"] = at["backfilled"] = at["jumped_at"] = at["ahead"] = 0
                backfilled = False
            now = max(at["front"], at["ticked"])
            behind, ahead = stamp + tolerance < min(at["mark"], at["front"]) or backfilled, False
            if not backfilled:
                at["recent"][at["kept"] % WITNESSES] = stamp
                at["kept"], at["backfilled"] = at["kept"] + 1, max(at["backfilled"] - 1, 0)
                note_lateness(lateness, now - stamp if now > stamp else 0)
                ahead = at["front"] != NO_TIME and stamp > now + tolerance
                # Timestamps that were ahead count as strays only once an ordinary one has followed them.
                counts["ahead"] += 0 if ahead or young else at["ahead"]
                at["ahead"] = (at["ahead"] + 1) * ahead
                jumps = at["ahead"] >= WITNESSES and (young or at["ahead"] >= JUMP_WITNESSES or _has_slowed(at, now))
                if at["kept"] >= WITNESSES and (jumps or at["ahead"] < WITNESSES):
                    _move_front(at, pauses, step + lateness["allowed"] + SECOND, step, rules.live)
                if jumps:
                    at["ahead"], ahead = 0, stamp > at["front"] + tolerance
                if at["front"] != NO_TIME and not ahead:
                    at["peak"] = max(at["peak"], stamp)
                    note_lateness(tables.disorder[0], at["peak"] - stamp)
                if at["kept"] % WITNESSES == 0:
                    advance = min(at["front"] - at["reach_from"], _MAX_REACH_GROWTH * reach)
                    at["reach"], at["reach_from"] = max(at["reach"] * _REACH_DECAY, advance), at["front"]
                    lateness["allowed"] = high_quantile(lateness)
                # A late event closes no time. In a page that is sorted newest first, earlier ones are still to come.
                if at["front"] != NO_TIME and stamp >= at["front"] + (at["falling"] > 0):
                    at["mark"] = max(at["mark"], at["front"] - lateness["allowed"])
            counts["behind"] += behind
            at["dated"] = date = max(at["front"], at["ticked"]) if (ahead or behind) and not young else stamp
            if not backfilled:
                at["dates"][(at["kept"] - 1) % WITNESSES] = date
        out.times[k], out.stamps[k], out.steps[k] = date, stamp, resolution["step"]
        out.fronts[k], out.marks[k], out.replayed[k] = max(at["front"], at["mark"]), at["mark"], replayed
