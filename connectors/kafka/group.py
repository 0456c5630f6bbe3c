"""Membership of a consumer group. It only learns which partitions are ours; it reads nothing.

It has a thread of its own, so a long compile or restore cannot outlast max_poll_interval_ms.
"""

import logging
import threading
import time
from collections.abc import Collection
from contextlib import closing
from typing import Any

from kafka import ConsumerRebalanceListener

from shiftwatch.connectors.backoff import delays
from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.kafka.client import KafkaError, Topic

log = logging.getLogger(__name__)


class Membership:
    def __init__(self, topic: Topic, group: str) -> None:
        self.topic, self.group = topic, group
        self.partitions: frozenset[int] | None = None
        """None until the group has been joined."""
        self._leave = threading.Event()
        self._thread = threading.Thread(target=self._stay, name="membership", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._leave.set()
        self._thread.join(3)

    def _stay(self) -> None:
        for wait in delays():
            try:
                with closing(self.topic.consumer(group_id=self.group, auto_offset_reset="latest")) as consumer:
                    consumer.subscribe([self.topic.name], listener=_Listener(self, consumer))
                    while not self._leave.is_set():
                        consumer.poll(200)
                        time.sleep(0.05)
            except (KafkaError, OSError, InputError) as error:
                self.partitions = None
                cause = error if isinstance(error, InputError) else self.topic.trouble(error)
                log.warning(f"Cannot join the group {self.group}: {cause}. Trying again.")
            if self._leave.wait(wait):
                return


class _Listener(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, membership: Membership, consumer: Any) -> None:
        self.membership, self.consumer = membership, consumer

    def on_partitions_revoked(self, revoked: Collection[Any]) -> None:
        """Work goes on through a rebalance. Whoever gets a partition next fences us."""

    def on_partitions_lost(self, lost: Collection[Any]) -> None:
        self.membership.partitions = None

    def on_partitions_assigned(self, assigned: Collection[Any]) -> None:
        ours = self.consumer.assignment()
        self.consumer.pause(*ours)
        self.membership.partitions = frozenset(at.partition for at in ours)
