"""The busy accounts at one end of the edges, and each one's share at several scales.

A count decays. Instead of shrinking every count at each edge, each new edge weighs a little more than the last, and
now and then everything is scaled back. So an edge touches one slot, and a slot's share is its level over the total.
"""

from math import log
from typing import NamedTuple

import numpy as np

from shiftwatch.core.detectors.edge_buffer import LEARNING
from shiftwatch.core.detectors.outputs import Moment
from shiftwatch.core.detectors.rarity import KEPT, forget, offer, stands_out
from shiftwatch.core.native.arrays import Floats, Ids, Ints, Row, Table, inline, kernel, larger, row_type
from shiftwatch.core.units import NO_TIME

SPANS = 400 * 8 ** np.arange(5)
"""In edges. The first `SCALES` are watched, each against the one that is two further on."""
SCALES = 3
SILENCE, SPEED, KINDS = range(SCALES, SCALES + 3)
"""Kinds of peak, after those of the scales. A modest share of a rush can be the fastest crowd yet."""
EVERY_SCALE = 2**SCALES - 1
SETS, WAYS = 1024, 4
SET = row_type(nodes=(np.int32, WAYS), weights=(np.float64, WAYS))
"""An account can be only in the set that its id points to. `nodes` are ids plus one; the lightest makes room."""
_SENDERS = 16
SLOT = row_type(
    levels=(np.float64, len(SPANS)),
    since=np.int64,
    last=np.int64,
    last_time=np.int64,
    longest_gap=np.int32,
    muted=np.int16,
    held=np.int16,
    senders=(np.uint16, _SENDERS),
)
"""`muted` has a bit for each scale at which the account has been told of. `held` is set while its alert is open."""
TALLY = row_type(
    weights=(np.float64, len(SPANS)),
    totals=(np.float64, len(SPANS)),
    elapsed=np.float64,
    source=np.int64,
    time=np.int64,
)

_GROWTH = np.exp(1 / SPANS)
# At the fastest scale a weight has grown to e^164 by then, which is far from overflowing.
_RESCALE, _SWEEP = 2**16, 2**11
_SCREENED = 16
_SCREENED_GROWTH = _GROWTH**_SCREENED
# Most accounts never get further than this, and are spared the table.
_SMALLEST_DEGREE = 2
# An account's share wanders. Up to this many times its usual one is no take-off.
_ORDINARY = 2.0
# The table is sure to hold only accounts above this share, so no usual share is taken to be less.
_SMALLEST_SHARE = 1 / (SETS * WAYS)
# No count below the first is ever significant. A rise of fewer edges than the second is not worth anyone's time.
_FEWEST_SEEN, _FEWEST_TOLD = 5.0, 25.0
# At the fastest scale an alert must be among the stream's five largest so far, or one more for each 50,000 edges.
# A young stream has fewer to compare with, and so fewer places at the top.
# Slower things are less urgent, and must be nearer to a record.
_RANKS, _EDGES_PER_RANK = np.array([5.0, 1.0, 1.0, 1.0, 2.0]), 50_000 * np.array([1.0, 8.0, 64.0, 8.0, 2.0])
# A silent account had at least this share, and has missed so many edges. It has been away so many times longer than
# ever before, and was there so many times longer than it has been away.
LARGE_SHARE, _MISSED, _LONGER = 0.01, 60.0, 5


class Edges(NamedTuple):
    """`own` is the end that is watched, and `degrees` are that end's before each edge."""

    own: Ids
    other: Ids
    degrees: Ids
    times: Ints
    start: int
    network_start: int
    """As `start`, but counting the edges that the degrees hold from before the stream."""


class AlarmRules(NamedTuple):
    sending: bool
    significant: float
    born: int
    """Where the watcher joined the stream."""
    memory: int


def renumbered(sets: Table, slots: Table, kept: Ints) -> tuple[Table, Table]:
    """Each account moves to the set of its new id. Where too many meet, the heaviest stay."""
    nodes, weights = sets["nodes"].ravel() - 1, sets["weights"].ravel()
    rows = np.flatnonzero(np.isin(nodes, kept))
    numbers = np.searchsorted(kept, nodes[rows])
    order = np.lexsort((-weights[rows], numbers % SETS))
    groups = numbers[order] % SETS
    ways = np.arange(len(order)) - np.searchsorted(groups, groups)
    order, at = order[ways < WAYS], (groups[ways < WAYS], ways[ways < WAYS])
    new_sets, new_slots = np.zeros(len(sets), SET), np.zeros(len(slots), SLOT)
    new_sets["nodes"][at], new_sets["weights"][at] = numbers[order] + 1, weights[rows[order]]
    new_slots[at[0] * WAYS + at[1]] = slots[rows[order]]
    return new_sets, new_slots


@inline
def slot_of(sets: Table, node: int) -> int:
    """Or -1."""
    found = 0
    for way in range(WAYS):
        found += (sets[node % SETS]["nodes"][way] == node + 1) * (node % SETS * WAYS + way + 1)
    return found - 1


def last_seen(sets: Table, slots: Table, tally: Row, node: int, now: int) -> tuple[Moment, float]:
    """Where an account in the table had its last edge, and its share of the edges then."""
    slot = slots[slot_of(sets, node)]
    share = slot["levels"][SCALES - 1] / tally["totals"][SCALES - 1] * _GROWTH[SCALES - 1] ** (now - slot["last"])
    return Moment(int(slot["last"]), int(slot["last_time"])), float(share)


@inline
def _admit(sets: Table, slots: Table, node: int, now: int) -> int:
    group, lightest = sets[node % SETS], 0
    for way in range(1, WAYS):
        if group["weights"][way] < group["weights"][lightest]:
            lightest = way
    group["nodes"][lightest], group["weights"][lightest] = node + 1, 0.0
    slot = slots[node % SETS * WAYS + lightest]
    for span in range(len(SPANS)):
        slot["levels"][span] = 0.0
    for sender in range(_SENDERS):
        slot["senders"][sender] = 0
    slot["since"], slot["last"], slot["longest_gap"], slot["muted"], slot["held"] = now, now, 0, 0, 0
    return node % SETS * WAYS + lightest


@inline
def _repeats(slot: Row, sender: int) -> bool:
    """Whether this sender is among the account's last few."""
    place, mark = sender % _SENDERS, sender // _SENDERS % 65_535 + 1
    repeated = slot["senders"][place] == mark
    slot["senders"][place] = mark
    return bool(repeated)


@inline
def _outranks(peaks: Table, scale: int, node: int, now: int, size: float, rules: AlarmRules) -> bool:
    rivals = offer(peaks[scale], node, now, size, 8 * SPANS[scale if scale < SCALES else 0])
    age = min(now - rules.born, rules.memory)
    rank = min(int(min(_RANKS[scale], age / LEARNING) + age / _EDGES_PER_RANK[scale]), KEPT)
    learnt = age >= LEARNING * (SPANS[scale] // SPANS[0] if scale < SCALES else 1)
    return bool(learnt and rivals < rank and stands_out(peaks[scale], size))


@inline
def _rises(
    slot: Row, tally: Row, degree: int, lifetime: float, node: int, now: int, peaks: Table, rules: AlarmRules
) -> int:
    """The scale at which the account is news, or -1."""
    levels, weights, totals, found = slot["levels"], tally["weights"], tally["totals"], -1
    faster_share, faster_evidence = 1.0, 0.0
    for scale in range(SCALES):
        share, count, significant, evidence = levels[scale] / totals[scale], levels[scale] / weights[scale], False, 0.0
        if count >= _FEWEST_SEEN and share > _ORDINARY * lifetime:
            # What is being judged is left out of what is usual.
            slow, total = levels[scale + 2] / weights[scale + 2], totals[scale + 2] / weights[scale + 2]
            lately = (slow - count) / max(total - totals[scale] / weights[scale], 1.0)
            ordinary = _ORDINARY * max(lately, lifetime * (1 - count / degree), _SMALLEST_SHARE)
            excess = count * (1 - ordinary / share)
            # The evidence is at most this, and most of the time that is all that needs to be known.
            if excess * (share / ordinary - 1) > rules.significant:
                evidence = count * log(share / ordinary) - excess
            significant = excess > 0 and evidence > rules.significant
            news = significant and _outranks(peaks, scale, node, now, evidence, rules)
            if significant and scale == 0 and tally["elapsed"] > 0 and not rules.sending:
                speed = evidence * totals[0] / tally["elapsed"]
                news = _outranks(peaks, SPEED, node, now, speed, rules) or news
            # What the faster scale shows better is for it to judge, and what is falling there is old news.
            if news and evidence > faster_evidence and faster_share >= share:
                unheard = not (slot["held"] or slot["muted"] >> scale & 1)
                found = scale if found < 0 and unheard and excess >= _FEWEST_TOLD else found
        if not (significant or slot["held"]):
            slot["muted"] &= ~(1 << scale)
        faster_share, faster_evidence = share, evidence
    return found


@inline
def _set_screen(screen: Floats, tally: Row, edges: int) -> None:
    """Bounds that hold for the next `_SCREENED` edges, each erring towards a closer look."""
    for scale in range(SCALES):
        weight, slow_weight = tally["weights"][scale], tally["weights"][scale + 2]
        size, slow_size = tally["totals"][scale] / weight, tally["totals"][scale + 2] / slow_weight + _SCREENED
        screen[scale, 0], screen[scale, 1] = 1.001 / weight, 1 / (slow_weight * _SCREENED_GROWTH[scale + 2])
        screen[scale, 2], screen[scale, 3] = size / (slow_size - size), size / (edges + _SCREENED)
        screen[scale, 4] = size * _SMALLEST_SHARE


@inline
def _may_rise(slot: Row, screen: Floats, degree: int, significant: float) -> bool:
    """False only if `_rises` would find nothing significant. It has no division, logarithm or branch."""
    possible = False
    for scale in range(SCALES):
        count, slow = slot["levels"][scale] * screen[scale, 0], slot["levels"][scale + 2] * screen[scale, 1]
        usual = larger((slow - count) * screen[scale, 2], (degree - count) * screen[scale, 3])
        ordinary = _ORDINARY * larger(usual, screen[scale, 4])
        possible |= (count >= _FEWEST_SEEN) & ((count - ordinary) * abs(count - ordinary) > significant * ordinary)
    return possible


@kernel
def _silent(sets: Table, slots: Table, tally: Row, now: int, peaks: Table, rules: AlarmRules) -> int:
    """A large account that has fallen silent, or -1."""
    total = tally["totals"][SCALES - 1]
    for group in range(len(sets)):
        for way in range(WAYS):
            share = sets[group]["weights"][way] / total
            if share < LARGE_SHARE / 2:
                continue
            slot, node = slots[group * WAYS + way], sets[group]["nodes"][way] - 1
            gap = now - slot["last"]
            if slot["muted"] or not _LONGER * slot["longest_gap"] <= gap <= (slot["last"] - slot["since"]) / _LONGER:
                continue
            share *= _GROWTH[SCALES - 1] ** gap
            if share >= LARGE_SHARE and share * gap >= _MISSED and _outranks(peaks, SILENCE, node, now, share, rules):
                return int(node)
    return -1


@kernel
def _rescale(sets: Table, slots: Table, tally: Row) -> None:
    for row in range(len(slots)):
        for span in range(len(SPANS)):
            slots[row]["levels"][span] /= tally["weights"][span]
        sets[row // WAYS]["weights"][row % WAYS] = slots[row]["levels"][SCALES - 1]
    tally["elapsed"] /= tally["weights"][0]
    for span in range(len(SPANS)):
        tally["totals"][span] /= tally["weights"][span]
        tally["weights"][span] = 1.0


@kernel
def count(
    edges: Edges, sets: Table, slots: Table, tallies: Table, peaks: Table, rules: AlarmRules
) -> tuple[int, int, int]:
    """Counts up to the first alarm. Returns where it stopped, the account or -1, and the scale or `SILENCE`."""
    tally, screen = tallies[0], np.empty((SCALES, 5))
    for k in range(len(edges.own)):
        node, now, scale = edges.own[k] + 0, edges.start + k + 1, -1
        for span in range(len(SPANS)):
            tally["weights"][span] *= _GROWTH[span]
            tally["totals"][span] += tally["weights"][span]
        if k == 0 or now % _SCREENED == 1:
            _set_screen(screen, tally, edges.network_start + k)
        same_act = rules.sending and node == tally["source"] and edges.times[k] == tally["time"] != NO_TIME
        if edges.times[k] != NO_TIME and tally["time"] != NO_TIME:
            tally["elapsed"] += tally["weights"][0] * (edges.times[k] - tally["time"])
        tally["source"], tally["time"] = node, edges.times[k]
        if edges.degrees[k] >= _SMALLEST_DEGREE and not same_act:
            row = slot_of(sets, node)
            if row < 0:
                row = _admit(sets, slots, node, now)
            slot = slots[row]
            slot["longest_gap"], slot["last"] = min(max(slot["longest_gap"], now - slot["last"]), 2**31 - 1), now
            slot["last_time"] = edges.times[k]
            counts = rules.sending or not _repeats(slot, int(edges.other[k]))
            for span in range(len(SPANS)):
                slot["levels"][span] += tally["weights"][span] * counts
            sets[row // WAYS]["weights"][row % WAYS] = slot["levels"][SCALES - 1]
            if counts & ((slot["muted"] != 0) | _may_rise(slot, screen, edges.degrees[k], rules.significant)):
                lifetime = edges.degrees[k] / (edges.network_start + k + 1)
                scale = _rises(slot, tally, edges.degrees[k], lifetime, node, now, peaks, rules)
        if now % _RESCALE == 0:
            _rescale(sets, slots, tally)
            for kind in range(len(peaks)):
                forget(peaks[kind], now - rules.memory)
        if scale >= 0:
            return now, node, scale
        silent = _silent(sets, slots, tally, now, peaks, rules) if now % _SWEEP == 0 else -1
        if silent >= 0:
            return now, silent, SILENCE
    return edges.start + len(edges.own), -1, -1
