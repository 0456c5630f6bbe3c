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
from shiftwatch.connectors.kafka.client import MAX_POLL_INTERVAL_MS, SESSION_TIMEOUT_MS, KafkaError, Topic

log = logging.getLogger(__name__)

_SESSION_SHARE = 0.8
# The broker ends a rebalance within max_poll_interval_ms. One that lasts this many times longer is stuck.
_REBALANCE_MARGIN = 2


class Membership:
    def __init__(self, topic: Topic, group: str) -> None:
        self.topic, self.group = topic, group
        self.assigned: frozenset[int] | None = None
        self._rebalancing_since: float | None = None
        self._longest_rebalance = (
            _REBALANCE_MARGIN * int(str(topic.options.get("max_poll_interval_ms", MAX_POLL_INTERVAL_MS))) / 1000
        )
        self._polled = time.monotonic()
        self._patience = _SESSION_SHARE * int(str(topic.options.get("session_timeout_ms", SESSION_TIMEOUT_MS))) / 1000
        self._leave = threading.Event()
        self._thread = threading.Thread(target=self._stay, name="membership", daemon=True)
        self._thread.start()

    @property
    def partitions(self) -> frozenset[int] | None:
        """None while we are no member, or have been paused for so long that we may have been replaced."""
        return self.assigned if self._active else None

    @property
    def rebalancing(self) -> bool:
        return self._rebalancing_since is not None

    @rebalancing.setter
    def rebalancing(self, value: bool) -> None:
        self._rebalancing_since = (self._rebalancing_since or time.monotonic()) if value else None

    @property
    def _stuck(self) -> bool:
        since = self._rebalancing_since
        return since is not None and time.monotonic() - since > self._longest_rebalance

    def may_take(self, partition: int) -> bool:
        """Taking a partition fences its owner, which during a rebalance may already be someone else."""
        return not self.rebalancing and partition in (self.partitions or ())

    @property
    def _active(self) -> bool:
        return time.monotonic() - self._polled < self._patience

    def close(self) -> None:
        self._leave.set()
        self._thread.join(3)

    def _stay(self) -> None:
        waits = delays()
        while True:
            try:
                with closing(self.topic.consumer(group_id=self.group, auto_offset_reset="latest")) as consumer:
                    consumer.subscribe([self.topic.name], listener=_Listener(self, consumer))
                    self._polled = time.monotonic()
                    # No pause between polls: kafka-python discards a join that ends outside one, and joins again.
                    while self._active and not (self._stuck or self._leave.is_set()):
                        self._polled = time.monotonic()
                        consumer.poll(200)
                        # A rejoin that new metadata set off is forgotten if the poll ends in the middle of it.
                        if self.rebalancing and not consumer._coordinator.need_rejoin():
                            consumer._coordinator.request_rejoin()
                    self.assigned, waits = None, delays()
            except (KafkaError, OSError, InputError) as error:
                self.assigned = None
                cause = error if isinstance(error, InputError) else self.topic.trouble(error)
                log.warning(f"Cannot join the group {self.group}: {cause}. Trying again.")
            self.rebalancing = False
            if self._leave.wait(next(waits)):
                return


class _Listener(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, membership: Membership, consumer: Any) -> None:
        self.membership, self.consumer = membership, consumer

    def on_partitions_revoked(self, revoked: Collection[Any]) -> None:
        """Work goes on through a rebalance. Whoever gets a partition next fences us."""
        self.membership.rebalancing = True

    def on_partitions_lost(self, lost: Collection[Any]) -> None:
        self.membership.assigned = None

    def on_partitions_assigned(self, assigned: Collection[Any]) -> None:
        ours = self.consumer.assignment()
        self.consumer.pause(*ours)
        self.membership.assigned = frozenset(at.partition for at in ours)
        self.membership.rebalancing = False
