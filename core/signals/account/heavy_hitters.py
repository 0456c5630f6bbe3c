"""Finds accounts whose share of the edges jumps or stops, at a constant cost per edge.

The heavy hitters (the busiest accounts) are kept in the table of `slots`.

Counts decay exponentially, by forward decay. Instead of shrinking every count at each edge, each edge gets a slightly
larger weight than the last, and all weights are scaled back now and then. An edge therefore updates one slot, and an
account's share is its sum of weights divided by the stream's.

A rise is tested with a Poisson log-likelihood ratio (`llr`) against twice the account's usual share. It must also rank
among the stream's largest peaks. Thresholds with no stated reason were chosen because they scored well on the field
data.
"""

from math import log
from typing import NamedTuple

import numpy as np

from shiftwatch.core.episodes.peaks import record_peak, return_period
from shiftwatch.core.native.arrays import (
    Flags,
    Floats,
    Ids,
    Ints,
    Row,
    Table,
    inline,
    kernel,
    larger,
    row_type,
    subroutine,
)
from shiftwatch.core.signals.account.slots import (
    SCALES,
    SETS,
    SPANS,
    WAYS,
    admit,
    is_recent_sender,
    slot_of,
)
from shiftwatch.core.stream.edge_buffer import WARM_UP_EDGES
from shiftwatch.core.stream.event_buffer import CHECK_EDGES
from shiftwatch.core.units import NO_TIME

SILENCE, SPEED, KINDS = range(SCALES, SCALES + 3)
"""The kinds of peak that follow those of the scales, and the number of kinds.

A `SPEED` peak is a rise per unit of time, because a modest share of a surge can still be the fastest crowd yet.
"""
_EVERY_SCALE = 2**SCALES - 1
"""A value of `muted` with the bit of every scale set."""
STREAM = row_type(
    weights=(np.float64, len(SPANS)),
    totals=(np.float64, len(SPANS)),
    elapsed=np.float64,
    time=np.int64,
    used=np.int64,
    waiting=np.int64,
    screen=(np.float64, (SCALES, 5)),
)
"""The state of the whole stream.

- `weights`: the latest edge's weight, for each span. A level divided by this is a decayed count of edges.
- `totals`: the sum of all edges' weights, for each span.
- `elapsed`: the weighted sum of the watermark's advances, at the shortest span.
- `time`: the watermark's front at the previous edge.
- `used`: the number of rows of `slots` that are in use.
- `waiting`: the number of rows of the candidates that are in use.
- `screen`: the factors of `_set_screen`.
"""
CANDIDATE = row_type(
    node=np.int32,
    scale=np.int16,
    is_alarm=np.bool_,
    since=np.int64,
    due=np.int64,
    period=np.float64,
    last_time=np.int64,
    share=np.float64,
)
"""An account whose peak ranks high. It waits until it is due, and is then written to the kernel's output.

- `scale`: the fastest scale at which it is rising, `SILENCE`, or -1 if it has only stayed high.
- `is_alarm`: whether that is new.
- `since`, `due`: the event counts at which it began to wait, and at which it is output.
- `period`: the weighted return period of its rarest peak, in histories.
- `last_time`, `share`: for a silence, the time of its last edge and its share then. `since` is then that edge.
"""
MAX_WAITING = 64
"""The most candidates that wait at once. A share high enough to rank leaves no room for more."""
WEIGHTS = np.array([1, 1 / 4, 1 / 8, 1 / 4, 1 / 2])
"""By kind of peak: the weight of its rank. A slower rise is less urgent, so it must be nearer to a record."""

_WEIGHT_GROWTH = np.exp(1 / SPANS)
"""The factor by which the weight grows at each edge, for each span."""
_RESCALE_EDGES = 2**16
"""Edges between rescalings. The fastest weight has grown to e^164 by then, which is far from overflowing."""
_SILENCE_CHECK_EDGES = 40 * CHECK_EDGES
"""Edges between checks for silent accounts, each of which reads the whole table."""
_SCREEN_EDGES = 16
"""Edges for which one set of screening bounds is valid."""
_SCREEN_GROWTH = _WEIGHT_GROWTH**_SCREEN_EDGES
"""The growth of the weights over those edges."""
MIN_DEGREE = 2
"""The earlier edges that an account needs to enter the table. Most accounts never have that many."""
_MIN_RISE_RATIO = 2.0
"""A rise is a share above this multiple of the usual one, since shares wander by themselves."""
_MIN_USUAL_SHARE = 1 / (SETS * WAYS)
"""The floor of a usual share. The table cannot be relied on to hold accounts with less."""
_MIN_TESTED_EDGES = 5.0
"""A smaller decayed count is never significant, so it is not tested."""
_MIN_EXCESS_EDGES = 25.0
"""A rise of fewer edges is too small to be worth an alert."""
_MIN_SILENT_SHARE = 0.01
"""Only an account that had at least this share of the edges is reported as silent."""
_MIN_MISSED_EDGES = 60.0
"""A silent account must have missed this number of edges, at its former share."""
_MIN_GAP_RATIO = 5
"""A silence must last five times the account's longest gap, and at most a fifth of its earlier time in the table."""


class Edges(NamedTuple):
    """A batch of edges from index `start`. `own` is the watched end, and `degrees` are that end's before each edge."""

    own: Ids
    other: Ids
    degrees: Ids
    times: Ints
    fronts: Ints
    same_act: Flags
    start: int
    network_start: int
    """As `start`, but counting the edges that the degrees hold from before the stream."""


class AlarmRules(NamedTuple):
    """The settings of `count` that stay fixed during a batch."""

    sending: bool
    """Whether the watched end is the source."""
    min_llr: float
    """The log-likelihood ratio that a rise must exceed."""
    first_index: int
    """The index of the first edge that the detector saw."""
    max_ranks: Ints
    """By kind of peak: the rank among the stream's peaks that an alarm needs."""


class Tables(NamedTuple):
    """The state that the kernels change. `peaks` has a row for each kind of peak."""

    sets: Table
    slots: Table
    streams: Table
    peaks: Table
    waiting: Table


@inline
def _ranks_high(peaks: Table, kind: int, node: int, now: int, size: float, rules: AlarmRules) -> bool:
    """Records a peak, and returns whether it ranks high enough among the stream's peaks of its kind for an alarm."""
    larger_peaks = record_peak(peaks[kind], node, now, size, 8 * SPANS[kind if kind < SCALES else 0])
    old_enough = now - rules.first_index >= WARM_UP_EDGES * (SPANS[kind] // SPANS[0] if kind < SCALES else 1)
    return bool(old_enough and larger_peaks < rules.max_ranks[kind])


@inline
def _rising_scale(
    slot: Row, stream: Row, degree: int, lifetime: float, node: int, now: int, peaks: Table, rules: AlarmRules
) -> tuple[bool, int]:
    """Tests one account. Returns whether its peak ranks high, and the scale at which it is rising or -1.

    `lifetime` is the account's share of all the network's edges. Scales at which no rise is significant are unmuted.
    """
    levels = slot["levels"]
    weights = stream["weights"]
    totals = stream["totals"]
    found = -1
    ranks_high = False
    faster_share = 1.0
    faster_llr = 0.0
    for scale in range(SCALES):
        share = levels[scale] / totals[scale]
        count = levels[scale] / weights[scale]
        significant = False
        llr = 0.0
        if count >= _MIN_TESTED_EDGES and share > _MIN_RISE_RATIO * lifetime:
            # The edges under test are left out of the baseline.
            slow = levels[scale + 2] / weights[scale + 2]
            total = totals[scale + 2] / weights[scale + 2]
            recent_share = (slow - count) / max(total - totals[scale] / weights[scale], 1.0)
            ordinary = _MIN_RISE_RATIO * max(recent_share, lifetime * (1 - count / degree), _MIN_USUAL_SHARE)
            excess = count * (1 - ordinary / share)
            # An upper bound on the log-likelihood ratio, which usually saves taking the logarithm.
            if excess * (share / ordinary - 1) > rules.min_llr:
                llr = count * log(share / ordinary) - excess
            significant = excess > 0 and llr > rules.min_llr
            notable = significant and _ranks_high(peaks, scale, node, now, llr, rules)
            if significant and scale == 0 and stream["elapsed"] > 0 and not rules.sending:
                speed = llr * totals[0] / stream["elapsed"]
                notable = _ranks_high(peaks, SPEED, node, now, speed, rules) or notable
            ranks_high |= notable
            # Skip a rise that the faster scale shows more strongly, or that is already falling there.
            is_rising = notable and llr > faster_llr and faster_share >= share and excess >= _MIN_EXCESS_EDGES
            if is_rising and (found < 0 or (_is_muted(slot, found) and not _is_muted(slot, scale))):
                found = scale
        if not significant:
            slot["muted"] &= ~(1 << scale)
        faster_share = share
        faster_llr = llr
    return ranks_high, found


@inline
def _is_muted(slot: Row, scale: int) -> bool:
    return bool(slot["muted"] >> scale & 1)


@inline
def _wait(waiting: Table, stream: Row, slot: Row, node: int, scale: int, now: int) -> None:
    """Makes an account a candidate. An alarm is due at the next check, and later peaks ever less often."""
    row = 0
    while row < stream["waiting"] and waiting[row]["node"] != node:
        row += 1
    if row == MAX_WAITING:
        return
    candidate = waiting[row]
    if row == stream["waiting"]:
        stream["waiting"] += 1
        candidate["node"] = node
        candidate["scale"] = -1
        candidate["is_alarm"] = False
        candidate["since"] = now
        candidate["due"] = now + min((now - slot["alarmed"]) // 8, SPANS[0])
    if scale >= 0 and not candidate["is_alarm"]:
        candidate["scale"] = scale
        if not _is_muted(slot, scale):
            candidate["is_alarm"] = True
            candidate["due"] = slot["alarmed"] = now
            slot["muted"] = _EVERY_SCALE


@kernel
def output_due(tables: Tables, now: int, rules: AlarmRules, output: Table, used: int) -> int:
    """Moves the candidates that are due to `output`, after its `used` rows. Returns the new number of those."""
    stream = tables.streams[0]
    kept = 0
    for row in range(stream["waiting"]):
        candidate = tables.waiting[row]
        if candidate["due"] > now:
            tables.waiting[kept] = candidate
            kept += 1
            continue
        candidate["due"] = now
        candidate["period"] = 0.0
        for scale in range(SCALES):
            period = return_period(tables.peaks[scale], candidate["node"] + 0, candidate["since"], rules.min_llr)
            candidate["period"] = max(candidate["period"], WEIGHTS[scale] * period)
        output[used] = candidate
        used += 1
    stream["waiting"] = kept
    return used


@inline
def _set_screen(screen: Floats, stream: Row, edges: int) -> None:
    """Computes the factors that `_may_rise` uses for the next `_SCREEN_EDGES` edges. Each errs towards a full test.

    For each scale, columns 0 and 1 turn the level and the baseline's level into counts. Columns 2 and 3 turn the
    baseline's count and the account's degree into expected counts. Column 4 is the floor of the expected count.
    """
    for scale in range(SCALES):
        weight = stream["weights"][scale]
        slow_weight = stream["weights"][scale + 2]
        size = stream["totals"][scale] / weight
        slow_size = stream["totals"][scale + 2] / slow_weight + _SCREEN_EDGES
        screen[scale, 0] = 1.001 / weight
        screen[scale, 1] = 1 / (slow_weight * _SCREEN_GROWTH[scale + 2])
        screen[scale, 2] = size / (slow_size - size)
        screen[scale, 3] = size / (edges + _SCREEN_EDGES)
        screen[scale, 4] = size * _MIN_USUAL_SHARE


@inline
def _may_rise(slot: Row, screen: Floats, degree: int, min_llr: float) -> bool:
    """A quick screen, false only if `_rising_scale` would find nothing significant. It has no division or branch."""
    possible = False
    for scale in range(SCALES):
        count = slot["levels"][scale] * screen[scale, 0]
        slow = slot["levels"][scale + 2] * screen[scale, 1]
        usual = larger((slow - count) * screen[scale, 2], (degree - count) * screen[scale, 3])
        ordinary = _MIN_RISE_RATIO * larger(usual, screen[scale, 4])
        possible |= (count >= _MIN_TESTED_EDGES) & ((count - ordinary) * abs(count - ordinary) > min_llr * ordinary)
    return possible


@subroutine
def _output_silent(tables: Tables, now: int, rules: AlarmRules, output: Table, used: int) -> int:
    """Like `output_due`, for the large accounts that have fallen silent."""
    total = tables.streams[0]["totals"][SCALES - 1]
    for group in tables.sets:
        for way in range(WAYS):
            if not group["nodes"][way]:
                continue
            slot = tables.slots[group["rows"][way]]
            node = group["nodes"][way] - 1
            share = slot["levels"][SCALES - 1] / total
            if share < _MIN_SILENT_SHARE / 2:
                continue
            gap = now - slot["last"]
            tenure = slot["last"] - slot["since"]
            if slot["muted"] or not _MIN_GAP_RATIO * slot["longest_gap"] <= gap <= tenure / _MIN_GAP_RATIO:
                continue
            share *= _WEIGHT_GROWTH[SCALES - 1] ** gap
            large = share >= _MIN_SILENT_SHARE and share * gap >= _MIN_MISSED_EDGES
            if large and used < len(output) and _ranks_high(tables.peaks, SILENCE, node, now, share, rules):
                slot["muted"] = _EVERY_SCALE
                found = output[used]
                found["node"] = node
                found["scale"] = SILENCE
                found["is_alarm"] = True
                found["since"] = slot["last"]
                found["due"] = now
                found["period"] = WEIGHTS[SILENCE] * return_period(tables.peaks[SILENCE], node, now, _MIN_SILENT_SHARE)
                found["last_time"] = slot["last_time"]
                found["share"] = share
                used += 1
    return used


@subroutine
def _rescale(slots: Table, stream: Row) -> None:
    """Divides every sum by the current weight and resets the weights to 1, so that they never overflow."""
    for row in range(len(slots)):
        for span in range(len(SPANS)):
            slots[row]["levels"][span] /= stream["weights"][span]
    stream["elapsed"] /= stream["weights"][0]
    for span in range(len(SPANS)):
        stream["totals"][span] /= stream["weights"][span]
        stream["weights"][span] = 1.0


@kernel
def count(edges: Edges, tables: Tables, rules: AlarmRules, output: Table) -> tuple[int, int]:
    """Counts edges until `output` is half full of candidates. Returns the next index, and the number of those.

    The edges of one act count once for their source. `slots` must have room for the accounts that may enter.
    """
    sets = tables.sets
    slots = tables.slots
    stream = tables.streams[0]
    screen = stream["screen"]
    used = 0
    for k in range(len(edges.own)):
        node = edges.own[k] + 0
        now = edges.start + k + 1
        for span in range(len(SPANS)):
            stream["weights"][span] *= _WEIGHT_GROWTH[span]
            stream["totals"][span] += stream["weights"][span]
        if k == 0 or now % _SCREEN_EDGES == 1:
            _set_screen(screen, stream, edges.network_start + k)
        if stream["time"] != NO_TIME and edges.fronts[k] > stream["time"]:
            stream["elapsed"] += stream["weights"][0] * (edges.fronts[k] - stream["time"])
        stream["time"] = edges.fronts[k]
        degree = edges.degrees[k]
        if degree >= MIN_DEGREE and not (rules.sending and edges.same_act[k]):
            row = slot_of(sets, node)
            if row < 0:
                row = admit(sets, slots, stream["used"], node, now)
                stream["used"] = max(stream["used"], row + 1)
            slot = slots[row]
            slot["longest_gap"] = min(max(slot["longest_gap"], now - slot["last"]), 2**31 - 1)
            slot["last"] = now
            slot["last_time"] = edges.times[k]
            counted = rules.sending or not is_recent_sender(slot, int(edges.other[k]))
            for span in range(len(SPANS)):
                slot["levels"][span] += stream["weights"][span] * counted
            if counted & ((slot["muted"] != 0) | _may_rise(slot, screen, degree, rules.min_llr)):
                lifetime = degree / (edges.network_start + k + 1)
                ranks_high, scale = _rising_scale(slot, stream, degree, lifetime, node, now, tables.peaks, rules)
                if ranks_high:
                    _wait(tables.waiting, stream, slot, node, scale, now)
        if now % _RESCALE_EDGES == 0:
            _rescale(slots, stream)
        if now % CHECK_EDGES == 0:
            if stream["waiting"]:
                used = output_due(tables, now, rules, output, used)
            if now % _SILENCE_CHECK_EDGES == 0:
                used = _output_silent(tables, now, rules, output, used)
            if 2 * used >= len(output):
                return now, used
    return edges.start + len(edges.own), used
