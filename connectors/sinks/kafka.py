"""Sends records to a Kafka topic, keyed by stream. Readers of committed data see each record exactly once."""

from collections.abc import Sequence
from contextlib import closing

from kafka import TopicPartition

from shiftwatch.connectors.errors import RunError
from shiftwatch.connectors.kafka.client import OUTPUT_SETTINGS, KafkaError, Topic
from shiftwatch.connectors.kafka.topic_limit import TopicLimit
from shiftwatch.connectors.kafka.transaction import Writer, keyed_message
from shiftwatch.connectors.sinks.sink import Entry, Refused, Retry, Sink


class KafkaSink(Sink):
    """A sink that writes to a topic in transactions.

    Each transaction also stores its last entry's number as a group offset, so that a repeat after a crash is skipped.
    """

    kind = "Kafka"

    def __init__(self, topic: Topic, identity: str) -> None:
        self.topic = topic
        self.label = f"Kafka topic {topic.name}"
        self._identity = f"shiftwatch-outbox-{identity}-{topic.name}"
        self._limit = TopicLimit(topic)
        self._writer: Writer | None = None
        self._written = 0

    def send(self, entries: Sequence[Entry]) -> None:
        try:
            self._write(entries)
        except (KafkaError, OSError, RunError) as error:
            self.close()
            self._limit.learn(error)
            raise Retry(str(error) if type(error) is RunError else self.topic.trouble(error)) from None

    def _write(self, entries: Sequence[Entry]) -> None:
        """Writes the entries that the topic takes, and then raises `Refused` for any others."""
        writer = self._writer or self._open()
        messages = []
        refusals = {}
        for entry in (entry for entry in entries if entry.number > self._written):
            message = keyed_message(self.topic.name, entry.record.get("stream"), entry.line)
            if reason := self._limit.refusal(message):
                refusals[entry] = reason
            else:
                messages.append(message)
        if messages:
            writer.commit(messages, self._identity, {(self.topic.name, 0): (entries[-1].number, "")})
        if refusals:
            raise Refused(min(refusals.values()), list(refusals))

    def _open(self) -> Writer:
        with closing(self.topic.admin()) as admin:
            self.topic.ensure(admin, 1, OUTPUT_SETTINGS)
        self._writer = Writer(self.topic, self._identity)
        with closing(self.topic.consumer(group_id=self._identity)) as consumer:
            self._written = consumer.committed(TopicPartition(self.topic.name, 0), timeout_ms=20_000) or 0
        return self._writer

    def close(self) -> None:
        if self._writer:
            self._writer.close()
        self._writer = None
