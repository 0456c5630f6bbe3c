"""What the tracker promises of every episode: one subject, whole figures, true words, and a fair severity."""

import gc
import re
import weakref
from collections import Counter
from itertools import pairwise
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest

from benchmarks.online import alerts, watch
from benchmarks.traffic import MONDAY, population, rhythmic_times, with_account
from shiftwatch.core.episodes.rarity import RarityScale
from shiftwatch.core.episodes.readings import Change
from shiftwatch.core.episodes.rules import wait
from shiftwatch.core.episodes.tracker import Tracker
from shiftwatch.core.results import Driver, Finding, Position
from shiftwatch.core.signals.league.detector import LeagueDetector
from shiftwatch.core.signals.registry import signals
from shiftwatch.core.span import Span
from shiftwatch.core.stream.edge_buffer import EdgeBuffer
from shiftwatch.core.units import DAY_SECONDS, HOUR_SECONDS, SECOND
from shiftwatch.monitor.report import views
from tests.core.signals.test_group import RING, background, with_rounds
from tests.support.commands import lines, of_type
from tests.support.monitor import alerts_of, records_of, shard, table_batch
from tests.support.streams import eventful, feed, published
from tests.support.traffic import NEW, SOURCES, TARGETS, TIMES, during, said, seconds, traffic


def test_an_open_alert_is_current_when_someone_looks_and_looking_changes_nothing():
    targets = with_account(TARGETS, NEW, 30_000, 50_000, 0.2)
    events = table_batch(source=SOURCES, target=targets, time=TIMES).events
    state = feed(shard(), events[:41_234])
    (alert,) = of_type(published(state), "changepoint")
    open_alerts = state.streams["default"].open_alerts
    (shown,) = views.up_to_date([alert | {"open": True}], lambda stream: open_alerts())
    edges = np.count_nonzero(targets[:41_234] == NEW)
    assert shown["size"]["events"] == edges
    assert shown["summary"].startswith(f"{NEW} is still drawing a crowd: {edges:,} edges")
    assert shown["evidence"]["indices"][-1] == 41_234
    assert published(feed(state, events[41_234:])) == published(feed(shard(), events))
    assert alert["id"] not in open_alerts()


def test_a_surge_that_outlasts_the_buffer_is_shown_whole_and_its_ending_names_its_cause():
    times = rhythmic_times(10, 1000, 1, during(9.4, 4, 40.0))
    sources, targets = population(len(times), 5000, 1)
    first, last = np.searchsorted(times - MONDAY, 9.4 * DAY_SECONDS + np.array([0, 4 * HOUR_SECONDS]))
    targets = with_account(targets, NEW, first, last, 0.1)
    *_, end = said(sources, targets, times, signals="volume")
    assert last - first > 200_000
    assert end["summary"].startswith("The surge is over")
    assert f"{NEW} drew 10% of them" in end["summary"]
    assert end["evidence"]["parties"][0] == {
        "name": str(NEW),
        "events": pytest.approx((targets == NEW).sum(), rel=0.01),
    }
    assert end["drivers"][0]["events"] == end["evidence"]["parties"][0]["events"]


def test_a_take_off_that_outlasts_the_buffer_is_charted_whole_with_all_its_senders():
    sources, targets = population(300_000, 5000, 0)
    targets = with_account(targets, NEW, 100_000, 260_000, 0.2)
    *_, end = said(sources, targets, MONDAY + np.arange(300_000) / 10, signals="account")
    evidence = end["evidence"]
    senders = Counter(map(str, sources[targets == NEW]))
    assert end["size"] == {"events": senders.total(), "expected": 0, "accounts": len(senders)}
    assert [party["events"] for party in evidence["parties"]] == sorted(senders.values(), reverse=True)[:5]
    assert evidence["indices"][0] < 100_000
    shares = [(targets[start:stop] == NEW).mean() for start, stop in pairwise(evidence["indices"])]
    assert evidence["values"] == pytest.approx(shares, abs=1e-4)


def test_a_groups_figures_count_its_members_alone_and_all_their_edges():
    starts = 20_000 + 1800 * np.arange(40)
    edges = with_rounds(background(70_000), starts)
    # These join the first round, and are predicted in just one more.
    visitors = range(10**6 + 100, 10**6 + 104)
    edges = with_rounds(edges, starts[[0]], visitors)
    edges = with_rounds(edges, starts[[38]], visitors, first_target=2 * 10**6 + 38)
    *_, end = alerts_of(table_batch(**edges), signals="group")
    members = set(map(str, RING))
    assert set(end["members"]) == members
    assert {act["first"] for act in end["evidence"]["acts"]} == members
    assert 38 * len(RING) <= end["size"]["events"] <= 40 * len(RING)
    assert all(38 <= party["events"] <= 40 for party in end["evidence"]["parties"])
    assert max(driver["events"] for driver in end["drivers"]) == len(RING)


def tracked_changes(*changes):
    """The alerts for measurements of one change. Each is (event count, index of the change, drivers)."""
    buffer = EdgeBuffer(directed=True)
    buffer.add({"first": SOURCES[:1000] * 0, "second": SOURCES[:1000] * 0, "times": SECOND * np.arange(1000)})
    tracker = Tracker(buffer, RarityScale(Span(), 100), lambda name: pytest.fail("a change needs no detector"))
    found = []
    for now, index, drivers in changes:
        finding = Finding(Position(index, index, index), 10.0, ("strengths",), drivers)
        found += tracker.take_change("model", Change(now=now, key="a", finding=finding, time=index * SECOND, period=1))
    return found


def team(node, after):
    return Driver(node, "team", before=0.5, after=after, events=20, notable=True)


@pytest.mark.parametrize("later", [(team(2, 0.9),), (team(2, 0.9), team(1, 0.3)), (team(2, 0.9), team(1, 0.7))])
def test_a_revision_keeps_its_subject_and_direction(later):
    first, revision = tracked_changes((500, 400, (team(1, 0.2),)), (800, 420, later))
    lead = revision.finding.lead
    assert (first.kind, revision.kind) == ("fall", "fall")
    assert (lead.node, revision.finding.drivers[0].node) == (1, 1)
    assert lead.after < lead.before


def test_a_revision_is_never_dated_after_its_alert_was_raised():
    first, revision = tracked_changes((500, 400, ()), (800, 600, ()))
    assert revision.time <= first.now.time


def test_a_first_morning_that_rises_by_half_at_nine_is_no_news():
    def morning(days):
        return np.where(days % 1 >= 9 / 24, 1.6, 1.0)

    assert said(*traffic(morning, days=2, per_hour=3000)) == []


def test_a_long_surge_is_ended_within_the_hour():
    *_, end = said(*traffic(during(15.4, 14, 8), days=18), signals="volume")
    assert end["summary"].startswith("The surge is over")
    assert 0 < seconds(end["detected_time"]) - 15.4 * DAY_SECONDS - 14 * HOUR_SECONDS < HOUR_SECONDS


def test_the_wait_for_an_ending_grows_slowly_with_the_length():
    assert [wait(5.0, length) for length in (0.0, 60.0, 180.0, 3600.0)] == [5, 5, 15, 65]


def test_a_larger_surge_is_a_warning_if_a_smaller_one_of_its_week_was():
    """The smaller one is a new high, being sharp at a busy hour. The larger one comes at night, at a lower rate."""

    def surges(days):
        return during(15.6, 0.5, 4)(days) * during(17.05, 4, 8)(days)

    records = said(*traffic(surges, days=18, per_hour=1000), signals="volume")
    smaller, larger = (record for record in records if record.get("ended"))
    assert larger["size"]["events"] > 1.5 * smaller["size"]["events"]
    assert (smaller["severity"], larger["severity"]) == ("warning", "warning")


def test_a_rarity_says_how_much_history_is_behind_it():
    *_, end = said(targets=with_account(TARGETS, NEW, 30_000, 33_000, 0.3), signals="account")
    rarity = end["rarity"]
    assert rarity["histories"] > 1
    assert rarity["seconds"] / rarity["histories"] == pytest.approx(30_000, rel=0.1)


@pytest.mark.parametrize(
    ("change", "budget"), [("45000:delta=0.4", None), ("45000:delta=3 46200:delta=0", None), ("none", 2000)]
)
def test_the_latest_record_for_each_start_gives_segments_that_do_not_overlap(change, budget):
    records = records_of(lines("tree", 90_000, change), model="tree", false_alarm_every=budget)
    latest = {segment["start"]: segment["end"] for segment in of_type(records, "segment")}
    bounds = sorted((start, end) for start, end in latest.items() if start < end)
    assert of_type(records, "changepoint")
    assert [start for start, _ in bounds] == [0, *(end for _, end in bounds[:-1])]
    assert bounds[-1][1] == 90_000


def test_the_manuals_example_of_a_signal_gets_an_ending_a_rarity_and_evidence():
    manual = (Path(__file__).parents[3] / "docs" / "architecture.md").read_text()
    example = {"__name__": __name__}
    exec(re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1], example)
    sources = np.arange(20_000, dtype=np.int32) % 50
    targets = (sources + 1) % 50
    targets[10_000:11_000:2] = sources[10_000:11_000:2]
    with patch.dict(signals(), loop=example["SIGNAL"]):
        output = watch((sources, targets), directed=True, signals=["loop"])
    first, *revisions, end = alerts(output, "new", "revised", "ended")
    assert (first.verdict, first.facts.events) == ("new", 100)
    assert revisions
    assert example["summary"](end, None) == "Accounts sent 500 edges to themselves."
    assert end.rarity.events > 0
    assert end.evidence.values.max() == pytest.approx(0.5, abs=0.05)
    assert [edges for _, edges in end.evidence.parties] == [20] * 5


def test_a_change_that_is_taken_back_when_a_segment_is_due_publishes_that_segment_once():
    changes = "1:draw=0.2,home_advantage=0.4 2000:reverse 4000:team3=3 5000:reverse 5025:reverse"
    league = lines("bradley-terry", 6000, changes)
    review = LeagueDetector._review

    def review_with_a_segment_due(detector, pending):
        detector.reported = 0
        return review(detector, pending)

    with patch.object(LeagueDetector, "_review", review_with_a_segment_due):
        records = records_of(league, false_alarm_every=2000)
    assert any(record.get("withdrawn") for record in records)
    assert len({record["id"] for record in records}) == len(records)


@pytest.mark.parametrize("model", ["directed", "bradley-terry", "plackett-luce"])
def test_a_stream_that_is_dropped_is_freed_without_the_garbage_collector(model):
    state = feed(shard(), eventful(model, 5))
    detectors = weakref.ref(state.streams["default"].detectors)
    gc.disable()
    try:
        del state
        assert detectors() is None
    finally:
        gc.enable()
