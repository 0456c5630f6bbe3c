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
from shiftwatch.core.status import FINAL
from shiftwatch.monitor.engine.shard import Shard
from shiftwatch.monitor.offline import load
from shiftwatch.monitor.settings import wiring
from shiftwatch.monitor.settings.options import FitSettings, MonitorSettings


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


def finals(batch):
    """The events that count. Fixtures and void matches are events too, with another status."""
    return batch.events.filter(batch.events["status"].to_numpy() == FINAL)


def rows(batch):
    return [
        tuple(row.values()) for row in finals(batch).select(["first", "second", "outcome", "home", "time"]).to_pylist()
    ]


def told(content, **flags):
    """The events that count. A match is a>b, a=b or a<b, with * on a home side; an edge is a-b."""
    found, _ = load.streams(
        read(content.replace(" | ", "\n") if isinstance(content, str) else content, **flags), FitSettings()
    )
    words = []
    for stream in found:
        for k, (a, b) in enumerate(zip(stream.first, stream.second, strict=True)):
            mark = "-"
            if stream.model == "bradley-terry":
                mark = "*" * stream.data.home[k] + "=><"[stream.data.outcomes[k]]
            words.append(f"{stream.names[a]}{mark}{stream.names[b]}")
    return " ".join(words)


def json_lines(*objects):
    return "\n".join(map(json.dumps, objects))


def texts(state):
    return [line.text for line in state.fresh]


def table_batch(**columns):
    return validate(arrow_chunk(pa.table(columns), "table", 1, Reading()), Reading())


def alerts_of(batch, **settings):
    lines = shard(**settings).apply(batch, dead_letters=False).lines
    return [json.loads(line.text) for line in lines if line.type != "segment"]
