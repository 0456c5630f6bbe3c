import json
import threading

import pytest

from benchmarks.harness.processes import wait_for
from shiftwatch.connectors.sinks.sink import Denied, Disputed, Gone, Refused, Retry, Sink
from shiftwatch.monitor.alerts.record_store import RecordStore
from shiftwatch.monitor.runtime.outbox import BURST, Outbox

ALERT = {"signals": ["mix"], "rarity": {"events": 1000, "seconds": None}}


class Recorder(Sink):
    label = "recorder"

    def __init__(self, before=lambda ids: None, **traits):
        self.sent, self.before = [], before
        vars(self).update(traits)

    def send(self, entries):
        ids = [entry.record["id"] for entry in entries]
        self.before(ids)
        self.sent.append(ids)


def record(name, kind="changepoint", **more):
    return json.dumps({"id": str(name), "type": kind, "stream": "s", **more})


@pytest.fixture
def outbox():
    failures = []
    yield (box := Outbox(RecordStore(None), failures.append))
    box.drain(lambda: 0)
    assert failures == []


def test_a_stuck_sink_holds_up_no_other_and_then_gets_all_in_order(outbox):
    free, failures = threading.Event(), [Retry("down")] * 2

    def flaky(_):
        free.wait()
        if failures:
            raise failures.pop()

    stuck, sound = Recorder(flaky, batch=1), Recorder(batch=1)
    outbox.attach("one", stuck, "records")
    outbox.attach("other", sound, "records")
    outbox.start()
    outbox.put([record(k) for k in (1, 2, 1, 3)])
    wait_for(lambda: len(sound.sent) == 3, "the sound sink")
    assert outbox.workers[0].depth == 3
    free.set()
    assert outbox.drain(lambda: 30) == []
    assert stuck.sent == sound.sent == [["1"], ["2"], ["3"]]


def test_a_handover_waits_for_the_send_in_flight_but_not_for_later_sends_or_a_stuck_sink(outbox, monkeypatch):
    began, answers = threading.Event(), threading.Semaphore(0)
    outbox.attach("one", sink := Recorder(lambda _: (began.set(), answers.acquire()), batch=1), "records")
    outbox.start()
    outbox.put([record(1), record(2)])
    assert began.wait(30)
    monkeypatch.setattr("shiftwatch.monitor.runtime.outbox._HANDOVER_SECONDS", 0.05)
    outbox.wait_for_sends()
    assert sink.sent == []
    monkeypatch.setattr("shiftwatch.monitor.runtime.outbox._HANDOVER_SECONDS", 3600)
    threading.Timer(0.5, answers.release).start()
    outbox.wait_for_sends()
    assert (sink.sent, outbox.workers[0].cursor) == ([["1"]], 1)
    answers.release()


def test_a_refused_record_is_counted_and_blocks_nothing(outbox):
    def picky(ids):
        if ids == ["1"]:
            raise Refused("no")

    outbox.attach("one", sink := Recorder(picky, batch=1), "records")
    outbox.start()
    outbox.put([record(1), record(2)])
    outbox.drain(lambda: 30)
    assert (sink.sent, outbox.workers[0].refused) == ([["2"]], 1)


def test_a_receiver_that_blames_everything_gets_everything_once_it_is_mended(outbox):
    mended = threading.Event()

    def wrong_key(_):
        if not mended.is_set():
            raise Disputed("400")

    outbox.attach("one", sink := Recorder(wrong_key, batch=1), "records")
    outbox.start()
    outbox.put([record(k) for k in range(6)])
    wait_for(lambda: outbox.workers[0].failures >= 2, "two rounds")
    mended.set()
    assert outbox.drain(lambda: 30) == []
    assert (sorted(sink.sent), outbox.workers[0].refused) == ([[str(k)] for k in range(6)], 0)


def test_records_that_a_receiver_blames_while_it_takes_others_block_nothing(outbox):
    def picky(ids):
        if ids[0].startswith("bad"):
            raise Disputed("400")

    outbox.attach("one", sink := Recorder(picky, batch=1), "records")
    outbox.start()
    outbox.put([record(name) for name in ("a", "bad", "bad2", "bad3", "bad4", "bad5", "b", "bad6", "c", "d")])
    assert outbox.drain(lambda: 30) == []
    assert (sink.sent, outbox.workers[0].refused) == ([["a"], ["b"], ["c"], ["d"]], 6)


def test_a_receiver_that_is_gone_is_left_alone_and_holds_nothing_up(outbox):
    tries = []

    def gone(ids):
        tries.append(ids)
        raise Gone("410")

    outbox.attach("one", Recorder(gone, batch=1), "records")
    outbox.start()
    outbox.put([record(1), record(2)])
    wait_for(lambda: outbox.delivered == 2, "the sink to be given up")
    assert (outbox.drain(lambda: 30), tries) == (outbox.workers, [["1"]])


def test_people_get_incidents_only_and_a_storm_as_one_digest(outbox):
    outbox.attach("one", sink := Recorder(for_people=True), "incidents")
    outbox.start()
    for k in range(40):
        outbox.put(
            [record(k, incident=k, **ALERT), record(f"more {k}", incident=k, **ALERT), record(f"s{k}", "segment")]
        )
        wait_for(lambda k=k: len(sink.sent) >= min(k + 1, BURST), "a notification")
    outbox.drain(lambda: 30)
    assert sink.sent == [*([str(k)] for k in range(BURST)), [str(k) for k in range(BURST, 40)]]


def test_records_that_come_just_before_draining_are_in_the_one_last_digest(outbox, monkeypatch):
    outbox.attach("one", sink := Recorder(for_people=True), "incidents")
    worker, read = outbox.workers[0], outbox.record_store.after

    def read_and_then_end(*arguments):
        entries = read(*arguments)
        if len(sink.sent) == BURST and not worker.ending.is_set():
            outbox.put([record("last", incident="last", **ALERT)])
            worker.ending.set()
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
    history.prune(keep=2, delivered=6)
    assert [entry.record["id"] for entry in history.after(0, "records", 99)] == ["alert", *"56789"]
    history.prune(keep=2, delivered=11)
    assert [entry.record["id"] for entry in history.after(0, "records", 99)] == ["alert", *"89"]


def test_a_sink_that_is_denied_holds_no_records_and_shows_as_failing_until_it_takes_one(outbox):
    def deny(ids):
        if ids != ["3"]:
            raise Denied("404")

    outbox.attach("one", sink := Recorder(deny, batch=1), "records")
    outbox.start()
    outbox.put([record(1), record(2)])
    (worker,) = outbox.workers
    wait_for(lambda: worker.failures == 2, "both to be given up")
    assert (outbox.delivered, worker.refused, "404" in worker.trouble) == (2, 2, True)
    outbox.put([record(3)])
    wait_for(lambda: worker.trouble is None, "the sink to be mended")
    assert sink.sent == [["3"]]
