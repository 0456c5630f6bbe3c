"""The command simulate: events to stdout, a file or a topic."""

import json
import logging
import sys
import time
from collections.abc import Iterator
from contextlib import closing, nullcontext
from pathlib import Path
from typing import cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from shiftwatch.connectors.errors import InputError, RunError
from shiftwatch.connectors.wire.batch import text_buffers
from shiftwatch.connectors.wire.times import parse_time
from shiftwatch.core.event_kind import ModelName, kind_of
from shiftwatch.core.units import SECOND
from shiftwatch.monitor.commands import console
from shiftwatch.monitor.offline import scenario
from shiftwatch.monitor.settings import wiring
from shiftwatch.monitor.settings.options import SimulateSettings

log = logging.getLogger(__name__)

_MAX_BATCH_EVENTS = 100_000
"""Events formatted and written in one step."""
_START_TIME = parse_time("2024-01-01")
"""The time of the first event, without --rate."""
_SECONDS_APART = {"edges": 1, "matches": 3600, "races": 3600}
"""By kind: the event time between two events, without --rate."""


def run(model: str, settings: SimulateSettings) -> None:
    scenario.check_model(model)
    events, output = settings.events or scenario.DEFAULT_EVENTS[model], settings.output
    changes = scenario.planted(settings.change, model, events)
    simulated = scenario.simulate(model, events, ",".join(settings.set), changes, settings.teams, settings.seed)
    planted = "; ".join(f"{change} after {index:,}" for index, change in sorted(changes.items())) or "none"
    log.info(f"Simulating {events:,} events. Planted changes: {planted}.")
    tables = _tables(simulated, events, settings, _SECONDS_APART[kind_of(cast(ModelName, model)).plural])
    if "://" in output:
        _produce(tables, settings)
        return
    if output != "-" and not output.endswith((".jsonl", ".ndjson", ".csv")):
        raise InputError("--output expects a .jsonl or .csv path, kafka://HOST:PORT/TOPIC or -")
    console.check_outputs({"--output": None if output == "-" else Path(output)})
    with nullcontext(sys.stdout.buffer) if output == "-" else open(output, "wb") as file:
        for number, table in enumerate(tables):
            if output.endswith(".csv"):
                file.write(b"" if number else ",".join(table.column_names).encode() + b"\n")
                quoting = "needed" if settings.stream else "none"
                options = pyarrow.csv.WriteOptions(include_header=False, quoting_style=quoting)
                pyarrow.csv.write_csv(table, file, options)
            else:
                file.write(json_lines(table))
            file.flush()


def json_lines(table: pa.RecordBatch) -> bytes:
    """Encodes simulated events as JSON Lines. Only the stream's name, which all rows share, is escaped."""
    parts: list[object] = []
    for name, column in zip(table.column_names, table.columns, strict=True):
        quote, key = '"' * pa.types.is_string(column.type), f'{", " if parts else "{"}"{name}": '
        if name == "stream":
            parts.append(key + json.dumps(column[0].as_py()))
        else:
            parts += [key + quote, column.cast(pa.string()), quote]
    return text_buffers(pc.binary_join_element_wise(*parts, "}\n", ""))[0].tobytes()


def _tables(
    simulated: scenario.Simulated, events: int, settings: SimulateSettings, apart: int
) -> Iterator[pa.RecordBatch]:
    """Yields the events in batches, with times. With --rate, paces the batches and uses the clock's time."""
    rate, began = settings.rate, time.time()
    step = min(max(int(rate / 20), 1), _MAX_BATCH_EVENTS) if rate else _MAX_BATCH_EVENTS
    for start in range(0, events, step):
        index = simulated.indices(start, end := min(start + step, events))
        if rate:
            time.sleep(max(began + index[-1] / rate - time.time(), 0))
        times = (1000 * (began + index / rate)).astype(np.int64) if rate else _START_TIME // SECOND + apart * index
        stream = {"stream": pa.repeat(settings.stream, len(index))} if settings.stream else {}
        yield pa.record_batch({**simulated.columns(start, end), "time": times, **stream})


def _produce(tables: Iterator[pa.RecordBatch], settings: SimulateSettings) -> None:
    """Sends the events to the Kafka topic that --output names."""
    from shiftwatch.connectors.kafka.client import KafkaError, Topic

    topic, size = Topic.parse(settings.output, wiring.kafka_options(settings)), settings.per_record
    key = (settings.stream or "default").encode()
    try:
        with closing(topic.admin()) as admin:
            topic.ensure(admin, 1, [{}])
        with closing(topic.producer()) as producer:
            for table in tables:
                lines = json_lines(table).splitlines()
                sent = [
                    producer.send(topic.name, b"\n".join(lines[k : k + size]), key) for k in range(0, len(lines), size)
                ]
                producer.flush()
                for future in sent:
                    future.get()
    except KafkaError as error:
        raise RunError(topic.trouble(error)) from None
