"""The view topic: a compacted topic through which a group's workers share the data that their dashboards show."""

import logging
import threading
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any

from kafka import TopicPartition, errors
from kafka.admin import ConfigResource, ConfigResourceType

from shiftwatch.connectors.backoff import delays
from shiftwatch.connectors.errors import InputError, RunError
from shiftwatch.connectors.kafka.client import DENIED, OUTPUT_SETTINGS, KafkaError, Topic
from shiftwatch.connectors.kafka.transaction import Message
from shiftwatch.core.units import DAY_SECONDS

log = logging.getLogger(__name__)

_RETENTION_DAYS = 400
"""How long the topic keeps a key that is not written again."""
_RETENTION = {"cleanup.policy": "compact,delete", "retention.ms": str(_RETENTION_DAYS * DAY_SECONDS * 1000)}
_SMALL_SEGMENTS = {"segment.ms": "3600000", "segment.bytes": str(2**27)}
ViewRecord = tuple[int, bytes, bytes | None]
"""A record of the view topic: its offset, key and value."""


def prepare(topic: Topic, admin: Any, max_bytes: int) -> bool:
    """Creates the topic if needed, to hold about `max_bytes`. Returns False if it cannot be created or accessed.

    Each worker then shows only its own streams.
    """
    bound = {"retention.bytes": str(max_bytes)}
    choices = [_RETENTION | bound | more | size for more in (_SMALL_SEGMENTS, {}) for size in OUTPUT_SETTINGS]
    try:
        topic.ensure(admin, 1, [*choices, {"cleanup.policy": "compact"}])
    except (RunError, *DENIED) as error:
        cause = error if isinstance(error, RunError) else f"access to the topic {topic.name} is denied"
        log.warning(f"Each worker will show only its own streams and alerts: {cause}.")
        return False
    settings = topic.settings(admin).items()
    # Only a topic that a worker made has our retention. Any other is used as it is.
    if _RETENTION.items() <= settings and not bound.items() <= settings:
        with suppress(errors.BrokerResponseError, ValueError):
            admin.alter_configs([ConfigResource(ConfigResourceType.TOPIC, topic.name, bound)])
    return True


def message(topic: Topic, key: str, value: bytes | None) -> Message:
    """Builds a message for partition 0. With a single partition, every worker reads the same order."""
    return topic.name, 0, key.encode(), value


def follow(topic: Topic, take: Callable[[list[ViewRecord]], None], stop: threading.Event) -> None:
    """Passes the topic's records to `take`, from the start until `stop`.

    Retries silently: the run loop reports outages.
    """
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
