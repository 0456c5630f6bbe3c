"""Every stored key, listed in stored_keys.txt, so that a rename cannot change a format unnoticed.

If this fails, the format has changed. Follow "Stored formats" in docs/architecture.md, and then write the list again
with WRITE_STORED_KEYS=1.
"""

import json
import os
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import shiftwatch
from benchmarks.harness import topics
from benchmarks.harness.processes import wait_for
from shiftwatch.connectors.kafka.client import Topic
from shiftwatch.connectors.kafka.transaction import committed
from shiftwatch.monitor.runtime.stream_summary import StreamSummary
from shiftwatch.monitor.state.checkpoint import Checkpoint
from shiftwatch.monitor.state.folder import Folder
from shiftwatch.monitor.state.serialization import FORMAT, unpack
from tests.support.commands import Monitor, lines, run, written
from tests.support.monitor import batch_of, shard
from tests.support.streams import eventful, feed

LIST = Path(__file__).with_name("stored_keys.txt")


def keys(value, path):
    """One line for each leaf. An array's has its type, and its shape but for its length."""
    if isinstance(value, np.ndarray):
        return {f"{path}: {value.dtype}{''.join(f' x {size}' for size in value.shape[1:])}"}
    if isinstance(value, dict):
        return {line for key, item in value.items() for line in keys(item, f"{path}.{key}")} or {path}
    if isinstance(value, list):
        return {line for item in value for line in keys(item, f"{path}[]")} or {path}
    return {path}


def check(section, found):
    """An empty list or a missing part adds no line if another sample has filled it."""
    filled = {line[:end] for line in found for end, letter in enumerate(line) if letter in ".[:"}
    found, listed = sorted(found - filled), LIST.read_text().splitlines()
    assert listed[0] == f"format {FORMAT}"
    if os.environ.get("WRITE_STORED_KEYS"):
        others = [line for line in listed[1:] if not line.startswith(section)]
        LIST.write_text("\n".join([listed[0], *sorted(others + found), ""]))
    assert found == [line for line in listed[1:] if line.startswith(section)]


@pytest.mark.slow
@pytest.mark.parametrize("model", ["directed", "bradley-terry", "plackett-luce"])
def test_a_whole_checkpoint(model):
    """It is sampled all along a stream, since open alerts are stored only while they are open."""
    events, state, found = eventful(model, 5), shard(forget_after="1y", max_burst=1000), set()
    state.apply(batch_of([{"source": 1, "target": 2, "stream": "small", "id": "a"}]), dead_letters=False)
    for start in range(0, len(events), step := len(events) // 40):
        found |= keys(unpack(feed(state, events[start : start + step]).snapshot()()), f"snapshot of {model}")
    check(f"snapshot of {model}", found)


def test_a_checkpoint_of_changes():
    """A column that has only its default is not stored, so the defaults are part of the format."""
    events = eventful("directed", 5)[:5000]
    entry = feed(shard(), events).journal_entry()
    loaded = Checkpoint.unpacked(entry).events
    assert str(loaded.to_pydict()) == str(events.to_pydict())
    stored = pa.ipc.open_stream(unpack(entry)["events"]).schema.names
    columns = {
        f"journal.events.{field.name}: {field.type}" + ("" if field.name in stored else f" = {loaded[field.name][0]}")
        for field in loaded.schema
    }
    check("journal", keys(unpack(entry), "journal") | columns)


def test_a_saved_monitor():
    (monitor := shiftwatch.Monitor()).update({"winner": ["a"], "loser": ["b"]})
    monitor.save("monitor")
    check("saved monitor", keys(unpack(Path("monitor").read_bytes()), "saved monitor"))


def test_a_stream_in_the_view_topic():
    stream = feed(shard(), eventful("bradley-terry", 5)[:5000]).streams["default"]
    stored = unpack(StreamSummary.of(stream, None, 0.0).packed())
    check("view", keys(stored | {"json": json.loads(stored["json"].tobytes())}, "view"))


def test_a_folder():
    run("watch", written(lines("bradley-terry", 300, "none")), "--state", "state", "--forecasts", "forecasts.csv")
    with closing(Folder(Path("state"))) as folder:
        position = unpack(folder.load()[-1])["position"]
    with closing(sqlite3.connect("state/history.sqlite")) as database:
        query = "SELECT t.name, c.name, c.type FROM sqlite_master t, pragma_table_info(t.name) c WHERE t.type = 'table'"
        columns = {f"folder.history.{table}.{name}: {kind}".strip() for table, name, kind in database.execute(query)}
    stored = {"marker": json.loads(Path("state/format.json").read_text()), "position": position}
    check("folder", keys(stored, "folder") | columns)


@pytest.mark.kafka
def test_the_note_that_is_committed_with_an_offset(broker, topic):
    topics.create(broker, topic)
    topics.produce(broker, topic, [b"\n".join(lines(events=100, change="none"))])
    with Monitor("watch", broker.url(topic)) as monitor:
        wait_for(lambda: topics.lag(broker, topic, f"shiftwatch-{topic}") == 0, "the commit")
        assert monitor.stop() == 0
    with closing(Topic.parse(broker.url(topic), {}).admin()) as admin:
        ((_, note),) = committed(admin, f"shiftwatch-{topic}", topic).values()
    check("offset note", keys(json.loads(note), "offset note"))
