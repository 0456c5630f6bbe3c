"""Keeps a consumer group's action log in a compacted topic, so that every worker takes and obeys the same actions."""

import logging
import threading
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any

from kafka import TopicPartition

from shiftwatch.connectors.background import in_background
from shiftwatch.connectors.errors import RunError
from shiftwatch.connectors.kafka import view_topic
from shiftwatch.connectors.kafka.client import DENIED, Topic
from shiftwatch.connectors.kafka.transaction import PlainWriter
from shiftwatch.monitor.notify.actions import ActionLog, Encoded, NotStored

log = logging.getLogger(__name__)

_MAX_CATCH_UP_SECONDS = 30.0


class ActionTopic:
    """Until it has been opened, the log takes no changes."""

    def __init__(self, topic: Topic, actions: ActionLog, stop: threading.Event) -> None:
        self.topic = topic
        self.writer = PlainWriter(topic)
        self._actions = actions
        self._stop = stop
        self._trouble: str | None = "this worker is not yet connected to Kafka"
        self._is_followed = False
        self._end = 0
        self._caught_up = threading.Event()
        actions.store = self._store

    def open(self, admin: Any, on_failure: Callable[[BaseException], None]) -> None:
        """Creates the topic if needed, and returns once the log has all that it holds, so that no silence is missed."""
        if not self._is_followed:
            try:
                self.topic.ensure(admin, 1, [{"cleanup.policy": "compact"}])
                with closing(self.topic.consumer()) as consumer:
                    (self._end,) = consumer.end_offsets([TopicPartition(self.topic.name, 0)]).values()
            except (RunError, *DENIED) as error:
                cause = str(error) if isinstance(error, RunError) else f"access to {self.topic.name} is denied"
                if cause != self._trouble:
                    log.warning(f"Silences and answers to incidents will be refused: {cause}.")
                self._trouble = cause
                return
            self._is_followed = True
            in_background(lambda: self._follow(on_failure), "actions")
        if self._end and not self._caught_up.wait(_MAX_CATCH_UP_SECONDS):
            log.warning(f"The topic {self.topic.name} is slow to read. Until that ends, silences may be missed.")
            self._caught_up.set()
        self._trouble = None

    def _follow(self, on_failure: Callable[[BaseException], None]) -> None:
        try:
            view_topic.follow(self.topic, self._take, self._stop)
        except Exception as error:
            on_failure(error)

    def _take(self, records: list[view_topic.ViewRecord]) -> None:
        for _, key, value in records:
            with suppress(ValueError):
                self._actions.take({key.decode(): value.decode() if value else None})
        if records[-1][0] + 1 >= self._end:
            self._caught_up.set()

    def _store(self, encoded: Encoded) -> None:
        if self._trouble:
            raise NotStored(self._trouble)
        messages = (
            view_topic.message(self.topic, key, text.encode() if text else None) for key, text in encoded.items()
        )
        if not self.writer.write(messages):
            raise NotStored(f"Kafka has not confirmed the write to {self.topic.name}")
