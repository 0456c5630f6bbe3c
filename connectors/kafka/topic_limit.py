"""Which messages an output topic takes. One that it refuses would fail its whole transaction, at every try."""

import time
from contextlib import closing
from math import inf

from shiftwatch.connectors.kafka.client import Topic
from shiftwatch.connectors.kafka.transaction import Message, TooLarge, size_of

_FRAMING_BYTES = 100
"""The most that the headers of a batch and of its one record add to the key and the value."""
_REREAD_SECONDS = 10.0
"""A message is not refused by settings that are older than this, since someone may have raised the limit."""


class TopicLimit:
    """One topic's limits, from its settings or, where those cannot be read, from the writes that it has refused."""

    def __init__(self, topic: Topic) -> None:
        self.topic = topic
        self._configured = inf
        self._smallest_refused = inf
        self._needs_key = False
        self._read_at: float | None = None

    def refusal(self, message: Message) -> str | None:
        """Returns why the topic would refuse a message, or None."""
        if self._read_at is None or (self._fault(message) and time.monotonic() - self._read_at > _REREAD_SECONDS):
            self._read_settings()
        return self._fault(message)

    def learn(self, error: Exception) -> None:
        """Takes note of a failed transaction, if this topic's limit was the cause."""
        if isinstance(error, TooLarge) and error.topic == self.topic.name:
            self._smallest_refused = min(self._smallest_refused, error.size)
            self._read_at = None

    def _fault(self, message: Message) -> str | None:
        _, _, key, _ = message
        if key is None and self._needs_key:
            return "the topic is compacted, and a dead letter has no key"
        # The limit applies after compression, so with that only the broker can tell.
        largest = inf if self.topic.options.get("compression_type") else self._configured - _FRAMING_BYTES
        if size_of(message) > largest or size_of(message) >= self._smallest_refused:
            return "a record is too large for the topic; raise its max.message.bytes"
        return None

    def _read_settings(self) -> None:
        with closing(self.topic.admin()) as admin:
            settings = self.topic.settings(admin)
        configured = float(settings.get("max.message.bytes") or inf)
        if configured != self._configured:
            self._smallest_refused = inf
        self._configured = configured
        self._needs_key = "compact" in (settings.get("cleanup.policy") or "")
        self._read_at = time.monotonic()
