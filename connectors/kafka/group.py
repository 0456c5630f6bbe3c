"""Membership of a Kafka consumer group, used only to learn which partitions this worker owns."""

import logging
import struct
import threading
import time
from collections.abc import Callable, Collection
from contextlib import closing
from typing import Any

from kafka import ConsumerRebalanceListener

from shiftwatch.connectors.backoff import delays
from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.kafka.client import MAX_POLL_INTERVAL_MS, SESSION_TIMEOUT_MS, KafkaError, Topic

log = logging.getLogger(__name__)

_SESSION_SHARE = 0.8
"""After this share of the session timeout without a poll, the worker assumes that it may have been replaced."""
_REBALANCE_MARGIN = 2
"""A rebalance is stuck after this multiple of max_poll_interval_ms, within which the broker should end it."""


class Membership:
    """Keeps this worker in a consumer group, without reading any records.

    It polls in a thread of its own, so that a long compile or restore cannot outlast max_poll_interval_ms.
    """

    def __init__(self, topic: Topic, group: str, before_rebalance: Callable[[], None] = lambda: None) -> None:
        """The group waits for `before_rebalance` to return before it moves this worker's partitions."""
        self.topic, self.group, self.before_rebalance = topic, group, before_rebalance
        self.assigned: frozenset[int] | None = None
        self._rebalancing_since: float | None = None
        poll_interval_ms = int(str(topic.options.get("max_poll_interval_ms", MAX_POLL_INTERVAL_MS)))
        self._max_rebalance_seconds = _REBALANCE_MARGIN * poll_interval_ms / 1000
        self._last_poll = time.monotonic()
        session_ms = int(str(topic.options.get("session_timeout_ms", SESSION_TIMEOUT_MS)))
        self._max_pause_seconds = _SESSION_SHARE * session_ms / 1000
        self._leave = threading.Event()
        self._thread = threading.Thread(target=self._run, name="membership", daemon=True)
        self._thread.start()

    @property
    def partitions(self) -> frozenset[int] | None:
        """This worker's partitions. None if it is not a member, or has paused long enough to have been replaced."""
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
        return since is not None and time.monotonic() - since > self._max_rebalance_seconds

    def may_take(self, partition: int) -> bool:
        """Whether the partition is safe to take.

        Taking it fences its owner, who in a rebalance may be another worker.
        """
        return not self.rebalancing and partition in (self.partitions or ())

    @property
    def _active(self) -> bool:
        return time.monotonic() - self._last_poll < self._max_pause_seconds

    def close(self) -> None:
        self._leave.set()
        self._thread.join(3)

    def _run(self) -> None:
        """Polls until `close`, and joins again after an error, a long pause or a stuck rebalance."""
        waits = delays()
        while True:
            try:
                with closing(self.topic.consumer(group_id=self.group, auto_offset_reset="latest")) as consumer:
                    consumer.subscribe([self.topic.name], listener=_Listener(self, consumer))
                    self._last_poll = time.monotonic()
                    # No pause between polls: kafka-python discards a join that ends outside one, and joins again.
                    while self._active and not (self._stuck or self._leave.is_set()):
                        self._last_poll = time.monotonic()
                        consumer.poll(200)
                        # A rejoin that new metadata set off is forgotten if the poll ends in the middle of it.
                        if self.rebalancing and not consumer._coordinator.need_rejoin():
                            consumer._coordinator.request_rejoin()
                    self.assigned, waits = None, delays()
            except (KafkaError, OSError, InputError) as error:
                self.assigned = None
                cause = error if isinstance(error, InputError) else self.topic.trouble(error)
                log.warning(f"Cannot join the group {self.group}: {cause}. Trying again.")
            except struct.error:
                # kafka-python cannot decode the empty assignment that a broker may send during a rebalance.
                self.assigned = None
            self.rebalancing = False
            if self._leave.wait(next(waits)):
                return


class _Listener(ConsumerRebalanceListener):  # type: ignore[misc]
    """Passes the consumer's rebalance callbacks on to a `Membership`."""

    def __init__(self, membership: Membership, consumer: Any) -> None:
        self.membership, self.consumer = membership, consumer

    def on_partitions_revoked(self, revoked: Collection[Any]) -> None:
        """Notes the rebalance. Work goes on meanwhile, since a partition's next owner fences this worker."""
        self.membership.rebalancing = True
        self.membership.before_rebalance()

    def on_partitions_lost(self, lost: Collection[Any]) -> None:
        self.membership.assigned = None

    def on_partitions_assigned(self, assigned: Collection[Any]) -> None:
        ours = self.consumer.assignment()
        self.consumer.pause(*ours)
        self.membership.assigned = frozenset(at.partition for at in ours)
        self.membership.rebalancing = False
