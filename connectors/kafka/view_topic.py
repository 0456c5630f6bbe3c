"""The compacted topic in which a group's workers post what their dashboards show, and which each of them follows."""

import logging
import threading
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any

from kafka import TopicPartition

from shiftwatch.connectors.backoff import delays
from shiftwatch.connectors.errors import InputError, RunError
from shiftwatch.connectors.kafka.client import DENIED, OUTPUT_SETTINGS, KafkaError, Topic
from shiftwatch.connectors.kafka.transaction import Message
from shiftwatch.core.units import DAY_SECONDS

log = logging.getLogger(__name__)

_KEPT_DAYS = 400
_KEPT = {"cleanup.policy": "compact,delete", "retention.ms": str(_KEPT_DAYS * DAY_SECONDS * 1000)}
_SMALL_SEGMENTS = {"segment.ms": "3600000", "segment.bytes": str(2**27)}
_SETTINGS = [
    *(_KEPT | more | size for more in (_SMALL_SEGMENTS, {}) for size in OUTPUT_SETTINGS),
    {"cleanup.policy": "compact"},
]
Post = tuple[int, bytes, bytes | None]
"""Offset, key and value."""


def prepare(topic: Topic, admin: Any) -> int | None:
    """Returns the largest value that it takes; or None if the group may not have it, which costs only the one view."""
    try:
        topic.ensure(admin, 1, _SETTINGS)
    except (RunError, *DENIED) as error:
        cause = error if isinstance(error, RunError) else f"access to the topic {topic.name} is denied"
        log.warning(f"Each worker will show only its own streams and alerts: {cause}.")
        return None
    return int(topic.settings(admin).get("max.message.bytes") or 2**20) * 3 // 4


def message(topic: Topic, key: str, value: bytes | None) -> Message:
    """One partition gives every worker one order."""
    return topic.name, 0, key.encode(), value


def follow(topic: Topic, take: Callable[[list[Post]], None], stop: threading.Event) -> None:
    """From its start, through any outage. The run loop reports those."""
    at, offset, waits = TopicPartition(topic.name, 0), None, delays()
    while not stop.is_set():
        with (
            suppress(KafkaError, OSError, InputError),
            closing(topic.consumer(auto_offset_reset="earliest", fetch_max_wait_ms=200)) as consumer,
        ):
            consumer.assign([at])
            if offset is not None:
                consumer.seek(at, offset)
            while not stop.is_set():
                if records := consumer.poll(500).get(at):
                    take([(record.offset, record.key or b"", record.value) for record in records])
                    offset, waits = records[-1].offset + 1, delays()
        stop.wait(next(waits))
