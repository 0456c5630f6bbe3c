"""Writes records and offsets atomically, in Kafka transactions."""

import threading
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from kafka import TopicPartition, errors
from kafka.structs import OffsetAndMetadata

from shiftwatch.connectors.background import in_background
from shiftwatch.connectors.kafka.client import KafkaError, TooSlow, Topic

Message = tuple[str, int | None, bytes | None, bytes | None]
"""A record to write: its topic, partition, key and value."""
Offsets = Mapping[tuple[str, int], tuple[int, str]]
"""By topic and partition: an offset to commit, and the note that goes with it as its metadata."""
_TIMEOUT_MS = 30_000
"""The default transaction timeout. An open transaction blocks readers until then, or until the next writer starts."""
_GRACE_SECONDS = 5
"""How long past the timeout a commit is still waited for."""
_PLAIN_WAIT_SECONDS = 2
"""How long a write outside a transaction is waited for."""


class TooLarge(errors.MessageSizeTooLargeError):  # type: ignore[misc]
    """A transaction failed because its message of `size` bytes is too large for `topic`."""

    def __init__(self, message: Message) -> None:
        super().__init__()
        self.topic = message[0]
        self.size = size_of(message)


def size_of(message: Message) -> int:
    _, _, key, value = message
    return len(key or b"") + len(value or b"")


def keyed_message(topic: str, stream: str | None, text: str) -> Message:
    return topic, None, stream.encode() if stream else None, text.encode()


class Writer:
    """A transactional producer. Opening one fences every earlier writer with the same `identity`."""

    def __init__(self, topic: Topic, identity: str) -> None:
        self._timeout_ms = int(str(topic.options.get("transaction_timeout_ms", _TIMEOUT_MS)))
        self._producer = topic.producer(transactional_id=identity, transaction_timeout_ms=self._timeout_ms)
        try:
            self._producer.init_transactions()
        except BaseException:
            self.close()
            raise

    def commit(self, messages: Sequence[Message], group: str, offsets: Offsets) -> Any:
        """Commits `messages` and the group's `offsets` in one transaction.

        Returns each message's metadata. After a failure the writer must be closed.
        """
        began = time.monotonic()
        # kafka-python can wait for ever for an answer that was lost. The next writer fences an abandoned commit.
        outcome = in_background(lambda: self._commit(messages, group, offsets), "transaction")
        try:
            return outcome.result(self._timeout_ms / 1000 + _GRACE_SECONDS)
        except (KafkaError, TimeoutError):
            if (seconds := time.monotonic() - began) > self._timeout_ms / 1000:
                raise TooSlow(f"{seconds:.0f} s over a transaction, which is past its timeout") from None
            raise

    def _commit(self, messages: Sequence[Message], group: str, offsets: Offsets) -> Any:
        producer = self._producer
        producer.begin_transaction()
        sent: list[Any] = []
        try:
            for topic, partition, key, value in messages:
                sent.append(producer.send(topic, value, key, partition=partition))
            if offsets:
                stored = {TopicPartition(*at): OffsetAndMetadata(*noted, -1) for at, noted in offsets.items()}
                # The group's name alone, with no generation: the epoch does the fencing, so no rebalance refuses this.
                producer.send_offsets_to_transaction(stored, group)
            # kafka-python splits a batch that is too large for its topic, and then its `flush` fails.
            written = [future.get() for future in sent]
        except KafkaError as error:
            faults = zip(messages, [*(future.exception for future in sent), error], strict=False)
            blamed = [message for message, fault in faults if isinstance(fault, errors.MessageSizeTooLargeError)]
            if blamed:
                # Messages that were waiting behind the one at fault get its error too.
                raise TooLarge(max(blamed, key=size_of)) from None
            raise
        producer.commit_transaction()
        return written

    def close(self) -> None:
        with suppress(KafkaError):
            self._producer.close(timeout=0)


class PlainWriter:
    """A producer outside any transaction, for small notes. Any thread may use it."""

    def __init__(self, topic: Topic) -> None:
        self._topic, self._lock = topic, threading.Lock()
        self._producer: Any = None

    def write(self, messages: Iterable[Message]) -> bool:
        """Writes the messages, and returns whether the broker confirmed them within a short wait."""
        try:
            with self._lock:
                options = {"enable_idempotence": False, "linger_ms": 0, "max_block_ms": 1000 * _PLAIN_WAIT_SECONDS}
                producer = self._producer = self._producer or self._topic.producer(**options)
            for future in [producer.send(topic, value, key, partition=at) for topic, at, key, value in messages]:
                future.get(timeout=_PLAIN_WAIT_SECONDS)
        except (KafkaError, OSError):
            return False
        return True

    def close(self) -> None:
        with suppress(KafkaError):
            if self._producer:
                self._producer.close(timeout=0)


def committed(admin: Any, group: str, topic: str) -> dict[int, tuple[int, str]]:
    """Returns the group's committed offset and its note, for each partition of `topic`."""
    offsets = admin.list_group_offsets(group).get(group, {}).items()
    return {at.partition: (o.offset, o.metadata or "") for at, o in offsets if at.topic == topic and o.offset >= 0}
