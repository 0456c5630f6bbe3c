"""The signal `mechanism`: its alerts, and the review at which any signal's changes close segments."""

import numpy as np
import pytest

import shiftwatch
from shiftwatch.core.signals.mechanism.comparison import as_estimates
from shiftwatch.core.signals.mechanism.sentences import mechanism_words
from tests.support.commands import of_type
from tests.support.monitor import shard, table_batch, texts
from tests.support.streams import edge_batch, feed, published, restarted

CHANGE = 30_000


def friends(spam_until=CHANGE, spammers=1000, count=50_000):
    """A thousand accounts that mostly write to five friends each. From `CHANGE` on, a fifth of the edges are spam."""
    random = np.random.default_rng(0)
    sources = random.integers(0, 1000, count)
    targets = (sources + 37 * random.integers(1, 6, count)) % 1000
    is_spam = random.random(count) < 0.2
    is_spam[:CHANGE] = is_spam[spam_until:] = False
    sources[is_spam] %= spammers
    is_random = is_spam | (random.random(count) < 0.05)
    targets[is_random] = random.integers(0, 1000, is_random.sum())
    return edge_batch(sources, targets, random.exponential(2.0, count)).events


def waves(*spans, count):
    """Messages to popular accounts, and some repeats. In each span, two fifths go to random accounts instead."""
    random = np.random.default_rng(0)
    popularity = 1 / (20 + np.arange(3000))
    sources, targets = random.choice(3000, (2, count), p=popularity / popularity.sum())
    is_repeat = random.random(count) < 0.15
    targets[is_repeat] = (sources[is_repeat] + 1) % 3000
    for start, end in spans:
        rows = start + np.flatnonzero((random.random(end - start) < 0.4) & ~is_repeat[start:end])
        targets[rows] = random.integers(0, 3000, len(rows))
    return edge_batch(sources, targets, random.exponential(2.0, count)).events


def records_of(events, **settings):
    state = feed(shard(**settings), events)
    state.finish()
    return published(state)


def own(records, kind="changepoint"):
    return [record for record in of_type(records, kind) if record["signals"] == ["mechanism"]]


def test_a_steady_stream_has_no_alert_and_every_segment_has_its_shares():
    records = records_of(friends())
    assert not of_type(records, "changepoint")
    assert all("mechanisms" in segment for segment in of_type(records, "segment"))
    assert records[-1]["mechanisms"]["repeat"]["value"] > 0.7
    assert records[-1]["fit"]["verdict"] == "poor"


def test_spam_is_told_once_and_closes_a_segment():
    records = records_of(friends(50_000))
    (alert,) = of_type(records, "changepoint")
    assert (alert["kind"], alert["signals"]) == ("shift", ["mechanism"])
    assert alert["summary"].startswith("More edges go to random accounts: from ")
    assert alert["interval"][0] - 50 <= CHANGE <= alert["interval"][1] + 50 < alert["detected_index"] < CHANGE + 3000
    assert np.mean(alert["evidence"]["values"][-8:]) > np.mean(alert["evidence"]["values"][:8]) + 0.15
    (closed,) = [segment for segment in of_type(records, "segment") if segment["closed"]]
    assert closed["end"] == alert["index"] == records[-1]["start"]
    assert records[-1]["mechanisms"]["uniform"]["value"] == pytest.approx(0.2 + 0.8 * 0.05, abs=0.02)


def test_detect_cuts_where_only_the_mechanism_changes():
    events = friends(50_000)
    (change,) = shiftwatch.detect({"source": events.column("first"), "target": events.column("second")})["changepoints"]
    assert change["signals"] == ["mechanism"]
    assert change["interval"][0] - 50 <= CHANGE <= change["interval"][1] + 50


def test_a_shift_that_the_papers_scan_saw_first_is_revised_and_not_told_again():
    edges = shiftwatch.simulate("directed", 50_000, changes={CHANGE: "repeat_share=0.2"})
    events = table_batch(**edges).events
    records = records_of(events)
    (alert,) = of_type(records, "changepoint")
    last = of_type(records, "revision")[-1]
    assert "mechanism" not in alert["signals"]
    assert (last["revises"], last["signals"], last["ended"]) == (alert["id"], ["mechanism"], False)
    assert last["summary"].startswith("More edges go to the sender's earlier targets")
    state = shard()
    for start in range(0, len(events), 11_111):
        state = restarted(feed(state, events[start : start + 11_111]))
    state.finish()
    assert published(state) == records


def test_a_change_that_the_papers_model_explains_is_left_to_its_scan_and_its_budget():
    events = table_batch(**shiftwatch.simulate("tree", 50_000, changes={CHANGE: "delta=0.6"})).events
    assert own(records_of(events, model="tree", signals="mechanism"))
    assert not own(records_of(events, model="tree", false_alarm_every=10**15))


def test_spam_that_stops_ends_its_alert_and_closes_no_segment():
    records = records_of(friends(33_500))
    (alert,) = of_type(records, "changepoint")
    (ending,) = own(records, "revision")
    assert (ending["revises"], ending["ended"], ending["closes_incident"]) == (alert["id"], True, True)
    assert ending["size"]["events"] == pytest.approx(3500, abs=200)
    assert not any(segment["closed"] for segment in of_type(records, "segment"))


@pytest.mark.parametrize("back_at", [46_000, 80_000])
def test_each_wave_of_spam_is_told_and_measured_and_its_end_ends_its_alerts(back_at):
    records = records_of(waves((20_000, 40_000), (back_at, 110_000), count=110_000), signals="model,mechanism")
    latest = {own.get("revises", own["id"]): own for own in records if own["type"] != "segment"}
    *earlier, last = (own for own in latest.values() if own["detected_index"] > 20_000)
    assert earlier
    assert all(own["ended"] and own["index"] == pytest.approx(20_000, abs=200) for own in earlier)
    assert last["summary"].startswith("More edges go to random accounts")
    assert last["index"] == pytest.approx(back_at, abs=200) == records[-1]["start"]
    assert records[-1]["mechanisms"]["uniform"]["value"] > 0.2


def test_detect_places_a_change_by_the_mixture_where_that_fits_better():
    events = waves((20_000, 24_000), count=40_000)
    found = shiftwatch.detect({"source": events.column("first"), "target": events.column("second")})["changepoints"]
    intervals = [own["interval"] for own in found if "mechanism" in own["signals"]]
    assert intervals == [pytest.approx([at, at], abs=200) for at in (20_000, 24_000)]


def test_a_sentence_leads_with_a_fall_that_is_clearly_the_largest_move():
    before = as_estimates(np.array([0, 0, 0.3, 0.3, 0, 0.2, 0.2]), 1000)
    after = as_estimates(np.array([0, 0, 0.42, 0, 0, 0.29, 0.29]), 1000)
    assert mechanism_words(before, after).startswith("Fewer edges go to random accounts: from 30% to ")
    assert mechanism_words(after, before).startswith("More edges go to random accounts: from ")


def test_the_senders_behind_it_are_named_unless_they_get_alerts_of_their_own():
    events = friends(50_000, spammers=2)
    (alert,) = own(records_of(events, signals="mechanism"))
    assert {driver["name"] for driver in alert["drivers"]} == {"0", "1"}
    assert "of the rise came from" in alert["summary"]
    assert not own(records_of(events))


def test_a_lasting_change_that_is_no_news_still_closes_a_segment():
    records = records_of(friends(50_000, spammers=2), signals="account,mechanism")
    assert not own(records)
    (closed,) = [segment for segment in of_type(records, "segment") if segment["closed"]]
    assert closed["end"] == pytest.approx(CHANGE, abs=100)


@pytest.mark.parametrize(("length", "is_warning"), [(60, False), (20_000, True)])
def test_in_a_noisy_stream_a_change_of_a_few_edges_warns_only_once_it_has_lasted(length, is_warning):
    random = np.random.default_rng(0)
    sources, targets = random.integers(0, 1000, (2, 120_000))
    is_new = random.random(120_000) < np.repeat(random.uniform(0.02, 0.1, 1200), 100)
    is_new[100_000 : 100_000 + length] = True
    sources[is_new] = 1000 + np.arange(is_new.sum())
    records = records_of(edge_batch(sources, targets, random.exponential(2.0, 120_000)).events, signals="model")
    first, *later = [own for own in records if own["type"] != "segment" and own["detected_index"] > 100_000]
    assert first["severity"] == "info"
    assert any(own["severity"] == "warning" for own in later) == is_warning


def test_a_young_stream_has_shares_without_keeping_a_mixture():
    state = feed(shard(), friends(count=4000))
    assert published(state)[-1]["mechanisms"]["repeat"]["value"] > 0.1
    assert not len(state.streams["default"].detectors.others["mechanism"].mixture.components.slots)


def test_turning_the_signal_off_keeps_the_shares():
    records = records_of(friends(50_000), signals="volume")
    assert not of_type(records, "changepoint")
    assert records[-1]["mechanisms"]["uniform"]["value"] > 0.05


@pytest.mark.parametrize("spam_until", [33_500, 50_000])
def test_batches_and_restarts_around_a_change_alter_no_record(spam_until):
    events = friends(spam_until)
    whole = feed(shard(), events)
    assert texts(feed(shard(), events, range(0, len(events), 1237))) == texts(whole)
    state = shard()
    for start in range(0, len(events), 11_111):
        state = restarted(feed(state, events[start : start + 11_111]))
    assert published(state) == published(whole)
