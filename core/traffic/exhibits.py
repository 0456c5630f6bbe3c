"""The evidence of an alert about edges."""

from dataclasses import replace

import numpy as np

from shiftwatch.core.arrays import Flags, Floats, Ints, Row, Table, kernel
from shiftwatch.core.attachment.degrees import IN, NEW, OUT
from shiftwatch.core.live.exhibits import PARTIES, POINTS, bounds_around, examples, means, times_at
from shiftwatch.core.live.findings import Alert, Exhibit, Measure
from shiftwatch.core.live.ledger import Ledger
from shiftwatch.core.tallies import busiest
from shiftwatch.core.traffic.episode import COLUMNS, Role
from shiftwatch.core.traffic.habits import HOURS
from shiftwatch.core.traffic.rhythm import MINUTE

# So much at least is shown of what came before: in edges, and in minutes.
_EDGES_BEFORE, _MINUTES_BEFORE = 600, 180
# The usual band holds this middle part of the same hour's counts on so many earlier days.
_USUAL, _DAYS = (0.1, 0.9), 14


def edge_exhibit(alert: Alert, ledger: Ledger) -> Exhibit:
    """The share of the edges that the alert is about: an account's, newcomers', or those of established accounts."""
    finding, now = alert.finding, alert.now.index
    bounds = bounds_around(ledger, finding.position.index, now, _EDGES_BEFORE)
    begin, cut = int(bounds[0]), max(finding.position.index - int(bounds[0]), 0)
    degrees, node, degree = ledger.get("degrees", begin, now), None, None
    spread = next((spread for spread in finding.spreads if spread.signal == finding.signals[0]), None)
    measure: Measure
    role: Role
    if lead := finding.lead:
        measure, role, node = "share", "source" if lead.role == "source" else "target", lead.node
        theirs = ledger.get(COLUMNS[role][0], begin, now) == node
    elif spread:
        measure, role, degree = "established", "source" if spread.signal == "delta_out" else "target", spread.degree
        theirs = degrees[:, OUT if role == "source" else IN] >= degree
    else:
        new = degrees == NEW
        side = int(np.abs(new[cut:].mean(axis=0) - new[: max(cut, 1)].mean(axis=0)).argmax())
        measure, role, theirs = "newcomers", "source" if side == OUT else "target", new[:, side]
    places = _behind(theirs, cut)
    ends = ledger.get(COLUMNS[role][node is not None], begin, now)[places]
    shown = bounds, times_at(ledger, bounds, now), means(theirs, bounds), examples(ledger, begin + places, now)
    return Exhibit(measure, *shown, role, node, degree, parties=busiest(ends, PARTIES))


def _behind(theirs: Flags, cut: int) -> Ints:
    """Those since the change; or if there are none, as in a silence, the last ones before it."""
    since = cut + theirs[cut:].nonzero()[0]
    return since if len(since) else theirs.nonzero()[0][-_EDGES_BEFORE:]


def volume_exhibit(ledger: Ledger, clock: Row, hours: Table, onset: int, start: int, now: int) -> Exhibit | None:
    """Edges an hour, around the minute and the edge where it began. Before the ledger, only whole hours are known."""
    end, born, floor = int(clock["minute"]), int(clock["born"]), ledger.floor(now)
    begin = max(onset - max(2 * (end - onset), _MINUTES_BEFORE), born, end - (HOURS - 2) * 60)
    if begin >= end:
        return None
    width = -(-(end - begin) // POINTS)
    bounds = np.arange(end, begin - 1, -width)[::-1]
    times, counts = ledger.get("times", floor, now), np.zeros(len(bounds) - 1)
    _count_by_time(times, int(bounds[0]) * MINUTE, width * MINUTE, counts)
    ages = np.add.outer(bounds[:-1], np.linspace(0, width - 1, min(width // 60 + 1, 24)).astype(int)) // 60 - born // 60
    held = bounds[:-1] > np.sort(times[:9])[4] // MINUTE if floor else True
    rates = np.where(held, 60 * counts / width, hours["edges"][ages % HOURS].mean(axis=1))
    indices = np.maximum(now - np.append(np.cumsum((rates * width / 60)[::-1])[::-1], 0).round(), 0).astype(np.int64)
    since = np.arange(max(start, floor), now)
    exhibit = Exhibit("volume", indices, bounds * MINUTE, rates, examples(ledger, since, now), "target")
    usual = _usual(hours, ages, onset // 60 - born // 60, end // 60 - born // 60)
    return replace(exhibit, usual=usual, parties=busiest(ledger.get("second", max(start, floor), now), PARTIES))


@kernel
def _count_by_time(times: Ints, first: int, width: int, counts: Floats) -> None:
    """Times mostly rise, so each is first tried where the last one fell."""
    at, run = 0, 0
    for time in times:
        if first + at * width <= time < first + (at + 1) * width:
            run += 1
        elif first <= time < first + len(counts) * width:
            counts[at] += run
            at, run = (time - first) // width, 1
    counts[at] += run


def _usual(hours: Table, ages: Ints, onset: int, now: int) -> tuple[Floats, Floats] | None:
    """From the days before it began; and on a stream's first day, from the hours before."""
    known = np.arange(max(now - HOURS + 2, 1, onset - 24 * _DAYS), onset)
    if not len(known):
        return None
    counts, days = hours["edges"][known % HOURS].astype(np.float64), -(-len(known) // 24)
    if len(known) < 24:
        alike = np.tile(counts, (24, 1))
    else:
        alike = np.full((24, days), np.nan)
        alike[known % 24, np.arange(len(known)) // 24] = counts
    ranks = np.rint(np.outer(np.isfinite(alike).sum(axis=1) - 1, _USUAL)).astype(np.int64)
    low, high = np.take_along_axis(np.sort(alike), ranks, axis=1)[ages % 24].mean(axis=1).T
    return low, high
