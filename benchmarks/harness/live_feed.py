"""Streams whose timestamps keep up with the clock, so that ticks move their watermarks."""

import json
import threading
import time
from collections import Counter
from contextlib import closing
from typing import Any, Self

from kafka import KafkaProducer

from benchmarks.harness.broker import Broker

STREAMS = ("steady", "pausing")
_GAP_SECONDS, _HISTORY_SECONDS = 0.5, 4000


class LiveFeed:
    """Sends over an hour of history, and then two edges a second on each stream. `paused` stops the second stream."""

    def __init__(self, broker: Broker, topic: str, address: dict[str, Any] | None) -> None:
        """`address` holds the arguments of `send` that place a record. Without it, records are keyed by stream."""
        self._broker, self._topic, self._address = broker, topic, address
        self.sent, self.paused, self._stopped = Counter[str](), False, threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self) -> None:
        # It hears of added partitions late, as producers do.
        servers, due = self._broker.address.split(","), time.time() - _HISTORY_SECONDS
        with closing(KafkaProducer(bootstrap_servers=servers, metadata_max_age_ms=20_000)) as producer:
            while not self._stopped.wait(_GAP_SECONDS):
                times = [due + k * _GAP_SECONDS for k in range(int((time.time() - due) / _GAP_SECONDS))]
                due += len(times) * _GAP_SECONDS
                for stream in STREAMS[: 2 - self.paused] if times else ():
                    edges = (
                        {"source": k, "target": k % 50, "time": at, "stream": stream}
                        for k, at in enumerate(times, self.sent[stream])
                    )
                    value = "\n".join(map(json.dumps, edges)).encode()
                    producer.send(self._topic, value, **self._address or {"key": stream.encode()})
                    self.sent[stream] += len(times)
            producer.flush()

    def stop(self) -> None:
        self._stopped.set()
        self._thread.join(120)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
