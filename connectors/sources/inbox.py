"""A source of events that callers submit, such as over HTTP."""

import queue
import threading
from collections.abc import Iterator, Mapping
from concurrent.futures import Future
from typing import Any

from shiftwatch.connectors.reading.formats.json.reader import message_chunk
from shiftwatch.connectors.reading.values.validate import validate
from shiftwatch.connectors.wire.batch import Batch, IngestResult
from shiftwatch.connectors.wire.events import Reading


class Inbox:
    """A queue of request bodies. Each becomes one batch, and its caller can wait until the events are durable."""

    live, trouble = True, None

    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self._waiting = queue.SimpleQueue[tuple[bytes, Future[IngestResult]]]()

    @property
    def caught_up(self) -> bool:
        return self._waiting.empty()

    def submit(self, body: bytes) -> Future[IngestResult]:
        """Queues a request's body. The future resolves once a checkpoint holds its events."""
        future = Future[IngestResult]()
        self._waiting.put((body, future))
        return future

    def batches(self, position: Mapping[str, Any], stop: threading.Event) -> Iterator[Batch]:
        requests = position.get("requests", 0)
        while not stop.is_set():
            try:
                body, future = self._waiting.get(timeout=0.1)
            except queue.Empty:
                continue
            if future.set_running_or_notify_cancel():
                requests += 1
                batch = validate(message_chunk([body], "request", [requests], self.reading), self.reading)
                batch.position, batch.on_durable = {"requests": requests}, future.set_result
                yield batch
