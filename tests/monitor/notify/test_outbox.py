import json
import threading
import time

import pytest

from benchmarks.harness.processes import wait_for
from shiftwatch.connectors.sinks.pager import Pager
from shiftwatch.connectors.sinks.sink import Denied, Disputed, Gone, Refused, Retry, Sink
from shiftwatch.monitor.notify import sink_worker
from shiftwatch.monitor.notify.outbox import Outbox
from shiftwatch.monitor.notify.rate_limit import BURST
from shiftwatch.monitor.notify.sink_worker import QueueLimit
from shiftwatch.monitor.records.pruning import prune
from shiftwatch.monitor.records.record_store import RecordStore

ALERT = {"signals": ["mix"], "rarity": {"events": 1000, "seconds": None}}


class Recorder(Sink):
    kind = label = "recorder"

    def __init__(self, before=lambda ids: None, **traits):
        self.sent, self.before = [], before
        vars(self).update(traits)

    def send(self, entries):
        ids = [entry.record["id"] for entry in entries]
        self.before(ids)
        self.sent.append(ids)


class Paged(Pager):
    """Lists what it is asked to do, by incident."""

    kind = label = "pager"
    firing_seconds = 900
    remembered_fields = ("incident",)

    def __init__(self, before=lambda: None):
        self.done, self.refreshed, self.before = [], [], before

    def send(self, entries):
        self.before()
        self.done.append(("open", *(entry.record["incident"] for entry in entries)))

    def resolve(self, ending, sent):
        self.done.append(("resolve", ending["incident"]))

    def refresh(self, firing):
        self.refreshed.append({alert["incident"] for alert in firing})

    def close(self):
        pass


def opening(incident, signal="account"):
    return record(incident, incident=incident, **ALERT | {"signals": [signal]})


def closing(incident):
    return record(f"end {incident}", "revision", incident=incident, closes_incident=True, withdrawn=True, **ALERT)


def record(name, kind="changepoint", **more):
    return json.dumps({"id": str(name), "type": kind, "stream": "s", **more})


@pytest.fixture
def ended():
    """The incidents in which no alert awaits its end."""
    return set()


@pytest.fixture
def outbox(ended):
    failures = []
    yield (box := Outbox(RecordStore(None), failures.append, lambda _, incident: incident not in ended))
    box.drain(lambda: 0)
    assert failures == []


def test_a_stuck_sink_holds_up_no_other_and_then_gets_all_in_order(outbox):
    free, failures = threading.Event(), [Retry("down")] * 2

    def flaky(_):
        free.wait()
        if failures:
            raise failures.pop()

    stuck, sound = Recorder(flaky, batch=1), Recorder(batch=1)
    outbox.attach("one", stuck, "records", QueueLimit())
    outbox.attach("other", sound, "records", QueueLimit())
    outbox.start()
    outbox.put([record(k) for k in (1, 2, 1, 3)])
    wait_for(lambda: len(sound.sent) == 3, "the sound sink")
    assert outbox.workers[0].health.depth == 3
    free.set()
    assert outbox.drain(lambda: 30) == []
    assert stuck.sent == sound.sent == [["1"], ["2"], ["3"]]


def test_a_handover_waits_for_the_send_in_flight_but_not_for_later_sends_or_a_stuck_sink(outbox, monkeypatch):
    began, answers = threading.Event(), threading.Semaphore(0)
    outbox.attach("one", sink := Recorder(lambda _: (began.set(), answers.acquire()), batch=1), "records", QueueLimit())
    outbox.start()
    outbox.put([record(1), record(2)])
    assert began.wait(30)
    monkeypatch.setattr("shiftwatch.monitor.notify.outbox._HANDOVER_SECONDS", 0.05)
    outbox.wait_for_sends()
    assert sink.sent == []
    monkeypatch.setattr("shiftwatch.monitor.notify.outbox._HANDOVER_SECONDS", 3600)
    threading.Timer(0.5, answers.release).start()
    outbox.wait_for_sends()
    assert (sink.sent, outbox.workers[0].queue.cursor) == ([["1"]], 1)
    answers.release()


def test_a_refused_record_is_counted_and_blocks_nothing(outbox):
    def picky(ids):
        if ids == ["1"]:
            raise Refused("no")

    outbox.attach("one", sink := Recorder(picky, batch=1), "records", QueueLimit())
    outbox.start()
    outbox.put([record(1), record(2)])
    outbox.drain(lambda: 30)
    assert (sink.sent, outbox.workers[0].health.refused) == ([["2"]], 1)


def test_a_receiver_that_blames_everything_gets_everything_once_it_is_mended(outbox):
    mended = threading.Event()

    def wrong_key(_):
        if not mended.is_set():
            raise Disputed("400")

    outbox.attach("one", sink := Recorder(wrong_key, batch=1), "records", QueueLimit())
    outbox.start()
    outbox.put([record(k) for k in range(6)])
    wait_for(lambda: outbox.workers[0].health.failures >= 2, "two rounds")
    mended.set()
    assert outbox.drain(lambda: 30) == []
    assert (sorted(sink.sent), outbox.workers[0].health.refused) == ([[str(k)] for k in range(6)], 0)


def test_records_that_a_receiver_blames_while_it_takes_others_block_nothing(outbox):
    def picky(ids):
        if ids[0].startswith("bad"):
            raise Disputed("400")

    outbox.attach("one", sink := Recorder(picky, batch=1), "records", QueueLimit())
    outbox.start()
    outbox.put([record(name) for name in ("a", "bad", "bad2", "bad3", "bad4", "bad5", "b", "bad6", "c", "d")])
    assert outbox.drain(lambda: 30) == []
    assert (sink.sent, outbox.workers[0].health.refused) == ([["a"], ["b"], ["c"], ["d"]], 6)


def test_a_receiver_that_is_gone_is_left_alone_and_its_records_wait_without_holding_up_reading(outbox):
    tries = []

    def gone(ids):
        tries.append(ids)
        raise Gone("410")

    outbox.attach("one", Recorder(gone, batch=1), "records", QueueLimit(records=2))
    outbox.start()
    outbox.put([record(1), record(2)])
    wait_for(lambda: not outbox.full, "the sink to be given up")
    (left,) = outbox.drain(lambda: 3600)
    assert (left.depth, tries) == (2, [["1"]])


def test_people_get_incidents_only_and_a_storm_as_one_digest(outbox):
    outbox.attach("one", sink := Recorder(for_people=True), "incidents", QueueLimit())
    outbox.start()
    for k in range(40):
        outbox.put(
            [record(k, incident=k, **ALERT), record(f"more {k}", incident=k, **ALERT), record(f"s{k}", "segment")]
        )
        wait_for(lambda k=k: len(sink.sent) >= min(k + 1, BURST), "a notification")
    outbox.drain(lambda: 30)
    assert sink.sent == [*([str(k)] for k in range(BURST)), [str(k) for k in range(BURST, 40)]]


def test_records_that_come_just_before_draining_are_in_the_one_last_digest(outbox, monkeypatch):
    outbox.attach("one", sink := Recorder(for_people=True), "incidents", QueueLimit())
    read, draining = outbox.record_store.after, threading.Event()

    def read_and_then_end(*arguments):
        entries = read(*arguments)
        if len(sink.sent) == BURST and not draining.is_set():
            outbox.put([record("last", incident="last", **ALERT)])
            draining.set()
            outbox.workers[0].begin_draining()
        return entries

    monkeypatch.setattr(outbox.record_store, "after", read_and_then_end)
    outbox.start()
    for k in range(BURST + 1):
        outbox.put([record(k, incident=k, **ALERT)])
        wait_for(lambda k=k: len(sink.sent) > k, "a notification")
    assert sink.sent[BURST:] == [[str(BURST), "last"]]


def test_pruning_spares_what_is_undelivered_and_segments_never_push_out_alerts():
    history = RecordStore(None)
    history.add([record("alert"), *(record(k, "segment", closed=False) for k in range(10))])
    queue = history.follow("records", 6)
    history.follow("incidents", 0)
    prune(history, keep=2, max_bytes=10**9)
    assert [entry.record["id"] for entry in history.after(0, "records", 99)] == ["alert", *"56789"]
    history.advance(queue, 11)
    prune(history, keep=2, max_bytes=10**9)
    assert [entry.record["id"] for entry in history.after(0, "records", 99)] == ["alert", *"89"]


@pytest.mark.parametrize("length", [400, 1400, 2100, 4200])
def test_the_room_that_waiting_records_take_pushes_out_no_alert(length):
    history = RecordStore(None)
    history.add([record("alert")])
    history.follow("records", 1)
    history.add([record(k, "segment", closed=False, text="x" * length) for k in range(1000)])
    assert prune(history, keep=1000, max_bytes=100_000) == 1


def test_a_queue_counts_a_record_once_that_is_added_again():
    history = RecordStore(None)
    queue = history.follow("records", 0)
    lines = [record(k) for k in range(3)]
    history.add(lines)
    history.advance(queue, 1)
    history.append([(json.loads(line), line) for line in lines[:2]], 0, ())
    assert (queue.records, queue.size) == (3, sum(map(len, lines)))


def failing_until(mended, error):
    def before(_):
        if not mended.is_set():
            raise error

    return before


@pytest.mark.parametrize("limit", [QueueLimit(records=2), QueueLimit(size=2 * len(record(1)))])
def test_a_sink_that_is_denied_keeps_the_newest_records_that_fit_and_pauses_nothing(outbox, limit):
    mended = threading.Event()
    outbox.attach("one", sink := Recorder(failing_until(mended, Denied("404")), batch=1), "records", limit)
    outbox.start()
    outbox.put([record(k) for k in range(5)])
    (health,) = outbox.health
    wait_for(lambda: health.refused == 3, "the oldest to be passed over")
    assert (outbox.full, health.depth, "404" in health.trouble) == (False, 2, True)
    mended.set()
    assert outbox.drain(lambda: 30) == []
    assert (sink.sent, health.trouble) == ([["3"], ["4"]], None)


def test_a_full_outbox_pauses_reading_for_an_outage_but_not_for_ever(outbox, monkeypatch):
    down = failing_until(threading.Event(), Retry("503"))
    outbox.attach("one", Recorder(down), "records", QueueLimit(records=2))
    outbox.start()
    outbox.put([record(k) for k in range(5)])
    (health,) = outbox.health
    wait_for(lambda: health.failures >= 2, "the outage")
    assert (outbox.full, health.refused) == (True, 0)
    monkeypatch.setattr(sink_worker, "_MAX_OUTAGE_SECONDS", 0)
    wait_for(lambda: health.refused == 3, "the oldest to be passed over")
    assert not outbox.full


@pytest.mark.parametrize("is_dead", [False, True])
def test_only_a_dead_sink_loses_records_by_their_age(outbox, is_dead):
    mended = threading.Event()
    sink = Recorder(failing_until(mended, Denied("404") if is_dead else Retry("503")), batch=1)
    outbox.attach("one", sink, "records", QueueLimit())
    outbox.claims = lambda _: None
    outbox.start()
    outbox.put([record("old"), record("new")])
    with outbox.record_store.transaction() as database:
        database.execute("UPDATE records SET published = ? WHERE id = 'old'", (time.time() - 8 * 86400,))
    outbox.claims = None
    wait_for(lambda: outbox.health[0].failures >= 2, "the failures")
    mended.set()
    outbox.drain(lambda: 30)
    assert sink.sent == ([["new"]] if is_dead else [["old"], ["new"]])


def test_a_digest_opens_every_open_incident_and_only_mentions_those_that_are_over(outbox):
    outbox.attach("one", pager := Paged(), "incidents", QueueLimit())
    outbox.start()
    outbox.put([*map(opening, "abcdef"), *map(closing, "bea")])
    wait_for(lambda: not outbox.health[0].depth, "the digest")
    assert pager.done == [("open", "a", "b", "e"), ("open", "c"), ("open", "d"), ("open", "f"), ("resolve", "a")]
    outbox.put([closing("d")])
    outbox.drain(lambda: 30)
    assert pager.done[5:] == [("resolve", "d")]


def test_a_failure_within_a_digest_repeats_nothing(outbox):
    failures = [None, Retry("429"), None, None]

    def third_fails():
        if failures and (failure := failures.pop()):
            raise failure

    outbox.attach("one", pager := Paged(third_fails), "incidents", QueueLimit())
    outbox.start()
    outbox.put(list(map(opening, "abcdefgh")))
    wait_for(lambda: not outbox.health[0].depth, "the digest")
    assert pager.done == [("open", name) for name in "abcdefgh"]


def test_an_incident_is_refreshed_until_it_ends_even_while_the_rate_limit_holds_others_back(outbox, ended, monkeypatch):
    monkeypatch.setattr(sink_worker, "_REFRESH_SECONDS", 0)
    outbox.attach("one", pager := Paged(), "incidents", QueueLimit())
    outbox.start()
    outbox.put([opening("a"), opening("b"), opening("lasting", "mix")])
    wait_for(lambda: len(pager.done) == 3, "the burst")
    outbox.put([opening("held back")])

    def next_refresh():
        count = len(pager.refreshed)
        wait_for(lambda: outbox.wake() or len(pager.refreshed) > count + 1, "a refresh")
        return pager.refreshed[-1]

    assert next_refresh() == {"a", "b", "lasting"}
    monkeypatch.setattr(Paged, "firing_seconds", 1e-9)
    assert next_refresh() == {"a", "b"}
    ended.add("b")
    assert (next_refresh(), len(pager.done)) == ({"a"}, 3)
