import time
from types import SimpleNamespace

from benchmarks.harness.processes import wait_for
from shiftwatch.monitor.cluster.backlog import Backlog, Backlogs
from shiftwatch.monitor.notify.outbox import Outbox
from shiftwatch.monitor.notify.sink_worker import QueueLimit
from shiftwatch.monitor.records.record_store import RecordStore
from tests.monitor.notify.test_outbox import Recorder, record


class Writer:
    """Stands in for a broker that confirms no note until it is `up`."""

    def __init__(self):
        self.up, self.tries, self.stored = False, 0, []

    def write(self, notes):
        self.tries += 1
        self.stored += [value for *_, value in notes] if self.up else []
        return self.up


def test_a_sink_gets_its_next_record_only_once_its_progress_is_stored():
    failures, writer, sink = [], Writer(), Recorder(batch=1)
    outbox = Outbox(RecordStore(None), failures.append, lambda *_: None)
    outbox.attach("one", sink, "records", QueueLimit())
    outbox.start()
    backlogs = Backlogs(outbox, writer, lambda: frozenset([0]))
    backlog = Backlog(0, SimpleNamespace(task="t", sent_message=lambda sink, name: ("state", 0, sink, name)))
    backlogs.open(backlog, [record(k) for k in range(4)])

    def sent_after_more_tries():
        tries = writer.tries
        wait_for(lambda: outbox.wake() or time.sleep(0.01) or writer.tries > tries + 5, "more tries")
        return sink.sent

    assert sent_after_more_tries() == [["0"]]
    # A checkpoint stores the progress too.
    backlogs.noted(backlog, dict(backlog.unnoted))
    assert sent_after_more_tries() == [["0"], ["1"]]
    writer.up = True
    wait_for(lambda: writer.stored == ["1", "2", "3"], "the notes")
    assert (sink.sent, outbox.drain(lambda: 0), failures) == ([["0"], ["1"], ["2"], ["3"]], [], [])
