"""The monitor's parts, in this process."""

import json
import threading
from pathlib import Path

import pyarrow as pa

from shiftwatch.connectors.reading.formats.arrow import arrow_chunk
from shiftwatch.connectors.reading.formats.json.reader import message_chunk
from shiftwatch.connectors.reading.values.validate import validate
from shiftwatch.connectors.sources.files import Files
from shiftwatch.connectors.wire.batch import joined
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.monitor.engine.shard import Shard
from shiftwatch.monitor.settings import wiring
from shiftwatch.monitor.settings.options import MonitorSettings


def batch_of(events, reading=None):
    reading = reading or Reading()
    messages = [event if isinstance(event, bytes | None) else json.dumps(event).encode() for event in events]
    return validate(message_chunk(messages, "line", range(1, len(messages) + 1), reading), reading)


def shard(**settings):
    return Shard(MonitorSettings(**settings), {}, journal=True)


def records_of(events, finish=True, **settings):
    """Without `finish`, what a live source gives."""
    state = shard(**settings)
    state.apply(batch_of(events), dead_letters=False)
    if finish:
        state.finish()
    return [json.loads(line.text) for line in state.fresh]


def read(content, **settings):
    """The batch that a file with this content gives."""
    Path("input").write_bytes(content.encode() if isinstance(content, str) else content)
    return joined(Files([Path("input")], wiring.reading(MonitorSettings(**settings))).batches({}, threading.Event()))


def rows(batch):
    return [
        tuple(row.values()) for row in batch.events.select(["first", "second", "outcome", "home", "time"]).to_pylist()
    ]


def texts(state):
    return [line.text for line in state.fresh]


def table_batch(**columns):
    return validate(arrow_chunk(pa.table(columns), "table", 1, Reading()), Reading())


def alerts_of(batch, **settings):
    lines = shard(**settings).apply(batch, dead_letters=False).lines
    return [json.loads(line.text) for line in lines if line.type != "segment"]
