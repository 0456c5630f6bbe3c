"""A source of events that callers submit, such as over HTTP."""

import queue
import threading
from collections.abc import Iterator, Mapping
from concurrent.futures import Future
from itertools import chain, pairwise
from typing import Any

import numpy as np

from shiftwatch.connectors.reading.formats.json.reader import message_chunk
from shiftwatch.connectors.reading.values.validate import validate_parts
from shiftwatch.connectors.ticker import wall_time
from shiftwatch.connectors.wire.batch import Batch, IngestResult
from shiftwatch.connectors.wire.events import Reading

_IDLE_SECONDS = 0.5
"""The wait for a request, after which an empty batch lets the source tick."""


class Inbox:
    """A queue of request bodies. A caller can wait until all the batches of its request are durable."""

    live = True
    trouble = None

    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self.read_until: int | None = None
        self._waiting = queue.SimpleQueue[tuple[bytes, int, Future[IngestResult]]]()

    def submit(self, body: bytes) -> Future[IngestResult]:
        """Queues a request's body. The future resolves once a checkpoint holds its events."""
        future = Future[IngestResult]()
        self._waiting.put((body, wall_time(), future))
        return future

    def batches(self, position: Mapping[str, Any], stop: threading.Event) -> Iterator[Batch]:
        requests = position.get("requests", 0)
        while not stop.is_set():
            try:
                body, arrived, future = self._waiting.get(timeout=_IDLE_SECONDS)
            except queue.Empty:
                self.read_until = wall_time()
                yield Batch()
                continue
            if future.set_running_or_notify_cancel():
                requests += 1
                yield from self._request_batches(body, requests, arrived, future)

    def _request_batches(self, body: bytes, number: int, arrived: int, future: Future[IngestResult]) -> Iterator[Batch]:
        results: list[IngestResult] = []

        def acknowledge(last: IngestResult) -> None:
            future.set_result(IngestResult.total([*results, last]))

        batches = validate_parts(message_chunk([body], "request", [number], self.reading), self.reading)
        for batch, following in pairwise(chain(batches, [None])):
            assert batch is not None
            batch.position = {"requests": number}
            batch.on_durable = results.append if following else acknowledge
            batch.arrivals = np.full(len(batch.events), arrived)
            self.read_until = None if following else arrived
            yield batch
