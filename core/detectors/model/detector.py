"""The life of a changepoint in a live stream: raised, reviewed, and then revised, confirmed, ended or withdrawn.

Everything here happens at event counts that the events themselves decide, so batching changes nothing.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from shiftwatch.core.detectors import rarity
from shiftwatch.core.detectors.budget import FalseAlarmBudget
from shiftwatch.core.detectors.edge_buffer import EdgeBuffer
from shiftwatch.core.detectors.edge_evidence import edge_evidence
from shiftwatch.core.detectors.event_buffer import EventBuffer
from shiftwatch.core.detectors.interface import Detector
from shiftwatch.core.detectors.model.scan import Scan
from shiftwatch.core.detectors.outputs import Alert, EpisodeFacts, Evidence, Moment, Segment, Verdict
from shiftwatch.core.detectors.signal import DEFAULT_MIN_EFFECT
from shiftwatch.core.native.arrays import Ints, State, columns_of, table_of
from shiftwatch.core.results import Finding, Fit
from shiftwatch.core.units import NO_TIME

# A change is reviewed once this many times its detection delay has gone by. By then the evidence for a
# real change has about quadrupled, and that for a false one has fallen to about a quarter.
_REVIEW_DELAYS, _STALE_DELAYS = 3, 6
# It is withdrawn if less than this share of its first evidence is left.
_FADED = 0.7
_MOST_DRIVERS = 5
# A stir that one account makes is ordinary in a stream that has had so many larger ones.
_ORDINARY_RANK = 3
# The periodic search has this part of the budget.
_SEARCH_SHARE = 0.05


@dataclass(frozen=True)
class Latest:
    """The last changepoint. `previous` is where the segment before it starts."""

    finding: Finding
    origin: int
    previous: Moment
    review_at: int | None


class ModelChangeDetector(Detector):
    """The watcher of a paper's model. It alone divides a stream into segments."""

    def __init__(self, buffer: EventBuffer, scan: Scan, budget: FalseAlarmBudget, raising: bool) -> None:
        """Unless it is `raising` alerts, the stream stays one segment."""
        self.buffer, self.scan, self.budget, self.raising = buffer, scan, budget, raising
        self.peaks = np.zeros((), rarity.PEAKS)
        self.start = Moment(0, 0)
        self.latest: Latest | None = None
        self.reported = 0

    @property
    def due(self) -> int:
        """When it next speaks whatever the events are: a periodic record, or a review."""
        report_at = self.reported + self.scan.pace.report_gap(self.reported)
        return min(report_at, (self.latest and self.latest.review_at) or report_at)

    def watch(self, start: int, end: int) -> Iterator[Alert | Segment]:
        scan = self.scan
        if start == 0 < end or scan.now < start:
            scan.skip_to(start)
            self.start, self.reported = self._moment(start), start
        while scan.now < end:
            report_at = self.reported + scan.pace.report_gap(self.reported)
            review_at = self.latest.review_at if self.latest else None
            search_at = scan.pace.search_after(scan.now)
            finding = scan.scan(min(end, self.due, search_at))
            if self.raising and not (finding or review_at) and scan.now == search_at:
                level = _SEARCH_SHARE * min((scan.pace.search_after(search_at) - search_at) / scan.events_per_alarm, 1)
                finding = scan.look_again(max(self.start.index, self.buffer.oldest_index(search_at)), level)
            if finding and not self.raising:
                scan.adopt(finding, replaces_latest=False)
            elif finding:
                yield from self._raise(finding)
            if self.latest and scan.now == self.latest.review_at:
                yield from self._review(self.latest)
            if scan.now == report_at:
                yield self.open_segment()
                self.reported = report_at

    def evidence(self, alert: Alert) -> Evidence | None:
        return edge_evidence(alert, self.buffer) if isinstance(self.buffer, EdgeBuffer) else None

    def annotate_segment(self, segment: Segment) -> Segment:
        return replace(segment, dispersions=self.scan.dispersions, evidence_ratio=self.scan.evidence)

    def open_segment(self) -> Segment:
        """The current segment so far. Asking changes nothing."""
        scan, now = self.scan, self._now()
        fit = scan.fit(self.start.index, now.index)
        return Segment(self.start, now, now, fit, False, scan.recent(self.reported))

    def referenced_ids(self) -> Iterable[int]:
        return (
            [d.node for d in (*self.latest.finding.drivers, *self.latest.finding.top_accounts)] if self.latest else ()
        )

    def renumber(self, kept: Ints) -> None:
        self.scan.renumber(kept)
        if self.latest:
            finding = self.latest.finding
            drivers, top = (
                tuple(replace(driver, node=int(np.searchsorted(kept, driver.node))) for driver in group)
                for group in (finding.drivers, finding.top_accounts)
            )
            self.latest = replace(self.latest, finding=replace(finding, drivers=drivers, top_accounts=top))

    def last_alert(self) -> Alert | None:
        """The bare facts of the latest changepoint, as when it was raised."""
        if not (latest := self.latest):
            return None
        return Alert(
            "new",
            f"model {latest.origin}",
            latest.finding,
            self.start.time,
            (NO_TIME, NO_TIME),
            Moment(latest.origin, NO_TIME),
        )

    def save(self) -> State:
        latest = self.latest and {
            "finding": self.latest.finding.save(),
            "origin": self.latest.origin,
            "previous": self.latest.previous.save(),
            "review_at": self.latest.review_at,
        }
        return {
            "scan": self.scan.save(),
            "start": self.start.save(),
            "latest": latest,
            "reported": self.reported,
            "peaks": columns_of(self.peaks),
        }

    def load(self, state: State) -> None:
        self.scan.load(state["scan"])
        self.start, self.reported = Moment.load(state["start"]), state["reported"]
        self.peaks = table_of(rarity.PEAKS, state["peaks"]) if "peaks" in state else self.peaks
        if latest := state["latest"]:
            finding, previous = Finding.load(latest["finding"]), Moment.load(latest["previous"])
            self.latest = Latest(finding, latest["origin"], previous, latest["review_at"])

    def _raise(self, finding: Finding) -> Iterator[Alert | Segment]:
        scan, latest = self.scan, self.latest
        if latest:
            earlier, gap = latest.finding, finding.position.index - latest.finding.position.index
            if finding.position.index <= earlier.position.high + scan.pace.shortest:
                scan.adopt(finding, replaces_latest=False)
                # Long afterwards, it is nothing that anyone could act on.
                if latest.review_at or scan.now - latest.origin <= _STALE_DELAYS * (
                    latest.origin - earlier.position.low
                ):
                    yield from self._revise(latest, _merged(earlier, finding))
                return
            if gap <= scan.pace.spike and scan.reverts(latest.previous.index, earlier, finding):
                scan.adopt(finding, replaces_latest=False)
                yield from self._take_back(latest, finding.position.index)
                return
        delay = scan.now - finding.position.index
        wait = min(max(_REVIEW_DELAYS * delay, scan.pace.spike), self.buffer.storage.capacity // 3)
        # Its size is Cohen's w.
        size, lead = sqrt(2 * max(finding.evidence, 1.0) / max(delay, 1)), finding.lead
        larger = rarity.record_peak(self.peaks[()], scan.now, scan.now, size, 0)
        if larger >= _ORDINARY_RANK and lead and lead.role != "team" and lead.after > lead.before:
            scan.retract(self.start.index)
            return
        self.latest = Latest(finding, scan.now, self.start, scan.now + wait)
        yield from self._publish(self.latest, "new")
        scan.adopt(finding, replaces_latest=True)

    def _review(self, latest: Latest) -> Iterator[Alert | Segment]:
        scan, old = self.scan, latest.finding.position
        self.latest = latest = replace(latest, review_at=None)
        start = max(latest.previous.index, self.buffer.oldest_index(scan.now), old.low - 4 * (scan.now - old.index))
        if start >= old.index:
            return
        # A cut far from the alarm is another change, and bounds the events that can speak for this one.
        first = old.low - max(latest.origin - old.index, scan.pace.shortest)
        cuts = scan.cuts(start)
        near = [cut for cut in cuts if cut >= first]
        nearest = min(near, key=lambda cut: abs(cut - old.index), default=old.index)
        start = max([start, *(cut for cut in cuts if cut < min(nearest, old.low))])
        end = min([scan.now, *(cut for cut in cuts if cut > max(nearest, latest.origin))])
        finding = scan.review(latest.finding, latest.origin, start, max(first, start), end)
        new = finding.position
        if not near and finding.evidence < _FADED * latest.finding.evidence:
            scan.retract(latest.previous.index)
            yield from self._take_back(latest, scan.lasted(latest.finding, latest.origin, start))
        elif not new.low <= old.index <= new.high or 3 * (new.high - new.low) < 2 * (old.high - old.low):
            yield from self._revise(latest, finding)

    def _revise(self, latest: Latest, finding: Finding) -> Iterator[Alert | Segment]:
        self.latest = replace(latest, finding=finding)
        yield from self._publish(self.latest, "revised")

    def _publish(self, latest: Latest, verdict: Verdict) -> Iterator[Alert | Segment]:
        scan, index, previous = self.scan, latest.finding.position.index, latest.previous
        if verdict == "new" or index != self.start.index:
            self.start = self._moment(index)
        scan.keep_bounds(previous.index, index)
        before, after = scan.fit(previous.index, index), scan.fit(index, scan.now)
        yield self._alert(verdict, latest, self.start.time, before, after)
        yield Segment(previous, self.start, self._now(), before, True)

    def _take_back(self, latest: Latest, end: int | None) -> Iterator[Alert | Segment]:
        """The segment before it goes on. With an `end` it was real while it lasted, and otherwise it was chance."""
        began, self.start, self.latest = self.start, latest.previous, None
        alert = self._alert("withdrawn" if end is None else "ended", latest, began.time, Fit(), Fit())
        if end is not None:
            events, last = end - began.index, Moment(end, self.buffer.time(end, self.scan.now))
            alert = replace(alert, facts=EpisodeFacts("spike", events, events, last.seconds_since(began)))
        yield alert
        yield replace(self.open_segment(), recent=None)

    def _alert(self, verdict: Verdict, latest: Latest, time: int, before: Fit, after: Fit) -> Alert:
        position, now = latest.finding.position, self._now()
        times = self.buffer.time(position.low, now.index), self.buffer.time(position.high, now.index)
        key = f"model {latest.origin}"
        period = rarity.return_period(self.peaks[()], latest.origin, 0, latest.origin, DEFAULT_MIN_EFFECT)
        how_rare = self.budget.rarity(period or latest.origin / rarity.MAX_PEAKS)
        return Alert(verdict, key, latest.finding, time, times, now, before, after, how_rare)

    def _moment(self, index: int) -> Moment:
        return Moment(index, int(self.buffer.get("times", index, index + 1)[0]))

    def _now(self) -> Moment:
        return Moment(self.scan.now, self._moment(self.scan.now - 1).time)


def _merged(earlier: Finding, later: Finding) -> Finding:
    """A second alarm for the same moment: the change had more to it."""
    drivers = {(driver.node, driver.role): driver for driver in (*earlier.drivers, *later.drivers)}
    ranked = sorted(drivers.values(), key=lambda driver: not driver.notable)
    signals = tuple(dict.fromkeys(earlier.signals + later.signals))
    spreads = {spread.signal: spread for spread in (*earlier.spreads, *later.spreads)}
    return replace(
        earlier,
        signals=signals,
        drivers=tuple(ranked[:_MOST_DRIVERS]),
        spreads=tuple(spreads.values()),
        results=later.results,
        everyone=earlier.everyone or later.everyone,
    )
