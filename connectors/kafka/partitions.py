"""Polls a topic's partitions from the offsets that the state gives, through stalls, expiry and truncation."""

import logging
import time
import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from operator import attrgetter
from typing import TYPE_CHECKING, Any

from kafka import TopicPartition, errors

from shiftwatch.connectors.kafka.client import Topic
from shiftwatch.connectors.kafka.progress import STALL_SECONDS, StallDetector
from shiftwatch.connectors.kafka.ticks import TopicTicks
from shiftwatch.connectors.ticker import TICK_SECONDS, wall_time

if TYPE_CHECKING:
    pass

log = logging.getLogger(__name__)

_POLL_MS = 50
_MAX_POLL_RECORDS = 2000
"""The most records that one poll returns."""
_POLL_BYTES = 2**20
"""About the most bytes that one poll returns."""
_TIMEOUT_MS = 5000
"""The wait for the broker to answer a query about offsets."""
_OTHERS_TIMEOUT_MS = 1000
"""The wait for the end offsets of other workers' partitions. Without them there is no tick, but reading goes on."""
_value = attrgetter("value")


def offset_key(partition: int) -> str:
    """Returns the key under which a source position stores the partition's next offset."""
    return f"partition {partition}"


def newest_key(partition: int) -> str:
    """Returns the key under which a source position stores the latest timestamp read from the partition."""
    return f"newest {partition}"


def checksum_key(partition: int) -> str:
    """Returns the key under which a source position stores the checksum of the partition's last record."""
    return f"checksum {partition}"


def position_in(position: Mapping[str, Any], partitions: Iterable[int]) -> dict[str, Any]:
    """Returns the part of a source position that is about these partitions."""
    keys = (key(partition) for partition in partitions for key in (offset_key, newest_key, checksum_key))
    return {key: position[key] for key in keys if key in position}


def size_of(records: list[Any]) -> int:
    return len(records) + sum(map(len, filter(None, map(_value, records))))


def checksum_of(record: Any) -> int:
    return zlib.crc32(record.value or b"", record.timestamp % 2**32)


class Partitions:
    """A consumer of assigned partitions.

    `lags` is each partition's number of unread records, and `stall` is a message while a partition is stalled.
    """

    def __init__(self, topic: Topic) -> None:
        self.topic = topic
        self.stall: str | None = None
        self.consumer = self._connect()
        self.assigned: dict[int, Any] = {}
        self.lags: dict[int, int] = {}
        self.positions: dict[int, int] = {}
        self.newest: dict[int, int] = {}
        """By partition: the latest Kafka timestamp of the records that have been decoded."""
        self.gaps = defaultdict[int, int](int)
        """By partition: how often records have been skipped."""
        self.ticks = TopicTicks()
        self._progress = StallDetector()
        self._checked = 0.0
        self._connected_at = time.monotonic()
        self._earliest: dict[Any, int] = {}
        self._ends: dict[Any, int] = {}
        self._poll_records = 1
        """The most records in the next poll. It follows their size, since a poll cannot be bounded in bytes."""
        self._starts: dict[Any, int] = {}
        """By partition: the offset at which a new consumer would start. A stalled one may be unable to say."""
        self._last_polled: dict[int, tuple[int, int]] = {}
        """By partition: the offset and checksum of the last record polled since a seek. A new consumer checks it."""
        self._unverified: dict[int, tuple[int, int | None]] = {}
        """By partition: the offset and checksum of the last record that the state has read, until it is seen again."""

    def _connect(self) -> Any:
        return self.topic.consumer(auto_offset_reset="none")

    def close(self) -> None:
        self.consumer.close(timeout_ms=500)

    def assign(self, offsets: Mapping[int, int | None], newest: Mapping[int, int] | None = None) -> None:
        """Starts reading these partitions from these offsets. An offset of None is the earliest.

        `newest` is the latest timestamp already read from each partition.
        """
        self.assigned = {partition: TopicPartition(self.topic.name, partition) for partition in offsets}
        self._progress = StallDetector()
        self.newest = dict(newest or {})
        self.lags = {}
        self.stall = None
        self.positions = {}
        self._starts = {}
        self._last_polled = {}
        self._unverified = {}
        self.consumer.unsubscribe()
        if offsets:
            self.consumer.assign(assigned := list(self.assigned.values()))
            self._earliest = earliest = self.consumer.beginning_offsets(assigned, timeout_ms=_TIMEOUT_MS)
            # A fetch session reports a partition's end only when it moves, and may be older than this assignment.
            self._ends = self.consumer.end_offsets(assigned, timeout_ms=_TIMEOUT_MS)
            for partition, at in self.assigned.items():
                offset = offsets[partition]
                self.seek(at, earliest[at] if offset is None else offset)

    def resume(self, position: Mapping[str, Any], partitions: Iterable[int]) -> None:
        """Starts reading these partitions from a source position.

        Each one's last record is fetched again. If it is no longer the same, the log was cut back and has grown again.
        """
        offsets = {partition: position.get(offset_key(partition)) for partition in partitions}
        self.assign(offsets, {partition: position.get(newest_key(partition), -1) for partition in offsets})
        for partition, offset in offsets.items():
            at = self.assigned[partition]
            if offset and newest_key(partition) in position and self._earliest[at] < offset <= self._ends[at]:
                self._unverified[partition] = offset - 1, position.get(checksum_key(partition))
                self.seek(at, offset - 1)

    def poll(self) -> dict[int, list[Any]]:
        """Polls once. If a partition's records have expired or been truncated, skips ahead and counts a gap."""
        if not self.assigned:
            time.sleep(_POLL_MS / 1000)
            return {}
        try:
            polled = self.consumer.poll(_POLL_MS, self._poll_records).items()
            if sizes := [size_of(records) / len(records) for _, records in polled if records]:
                self._poll_records = min(2 * self._poll_records, int(_POLL_BYTES / max(sizes)) + 1)
                self._poll_records = min(self._poll_records, _MAX_POLL_RECORDS)
            for at, last in ((at, records[-1]) for at, records in polled if records):
                self._starts[at] = last.offset
                self._last_polled[at.partition] = (last.offset, checksum_of(last))
            return {at.partition: new for at, records in polled if (new := self._verified(at, records))}
        except errors.OffsetOutOfRangeError as error:
            for at, offset in error.args[0].items():
                earliest = self.consumer.beginning_offsets([at], timeout_ms=_TIMEOUT_MS)[at]
                if self._unverified.pop(at.partition, None) and earliest > offset:
                    self.seek(at, offset + 1)
                elif earliest > offset:
                    self._skip_to(at, earliest, f"{earliest - offset:,} records expired unread")
                else:
                    self._skip_to(at, self._first_unread(at), "the log was cut back")
        except errors.LogTruncationError as error:
            for at, divergence in error.divergent_offsets.items():
                self._skip_to(at, divergence.offset if divergence else self._first_unread(at), "the log was cut back")
        return {}

    def unfinished(self) -> set[int]:
        """Updates `lags`, and returns the partitions that have, or may have, more records on the broker."""
        unknown = set()
        for partition, at in self.assigned.items():
            end = max(self.consumer.highwater(at) or 0, self._ends[at])
            position = self.consumer.position(at, timeout_ms=50)
            if position is None:
                unknown.add(partition)
            else:
                self.lags[partition] = max(end - position, 0)
                self.positions[partition] = position
        return unknown | {partition for partition, lag in self.lags.items() if lag}

    def ask_for_ends(self) -> None:
        self._ends = self.consumer.end_offsets(list(self.assigned.values()), timeout_ms=4 * _TIMEOUT_MS)

    def check_stalls(self) -> None:
        """Reconnects after a stall, and prepares the ticks. It asks for the ends, since fetches may be stuck."""
        if not self.assigned or time.monotonic() - self._checked <= TICK_SECONDS:
            return
        asked_at = wall_time()
        self.ask_for_ends()
        with suppress(errors.KafkaError):
            every = self.consumer.partitions_for_topic(self.topic.name) or ()
            others = [TopicPartition(self.topic.name, p) for p in every if p not in self.assigned]
            ends = self._ends | (self.consumer.end_offsets(others, timeout_ms=_OTHERS_TIMEOUT_MS) if others else {})
            self.ticks.note_ends({at.partition: end for at, end in ends.items()}, asked_at)
        self._checked = time.monotonic()
        paused = self.consumer.paused()
        wanted = {partition: at for partition, at in self.assigned.items() if at not in paused}
        positions = {partition: self.consumer.position(at, timeout_ms=50) for partition, at in wanted.items()}
        stalled = self._progress.stalled(positions, {p: self._ends[at] for p, at in wanted.items()}, self._checked)
        how = f"has records, but none was read for {STALL_SECONDS:.0f} s"
        self.stall = f"partition {stalled[0]} {how}" if stalled else None
        if stalled and self._checked - self._connected_at > STALL_SECONDS:
            log.warning(f"{self.topic.name} {self.stall}. Connecting again.")
            self._reconnect()

    def seek(self, at: Any, offset: int) -> None:
        self.consumer.seek(at, offset)
        self._starts[at] = offset
        self._last_polled.pop(at.partition, None)

    def _reconnect(self) -> None:
        """Goes on with a new consumer. What has been read is kept, so a tight quota cannot undo all progress."""
        paused = self.consumer.paused()
        consumer = self._connect()
        self.close()
        self.consumer = consumer
        self._connected_at = time.monotonic()
        self._unverified |= self._last_polled
        consumer.assign(list(self._starts))
        consumer.pause(*paused)
        for at, offset in self._starts.items():
            consumer.seek(at, offset)

    def _verified(self, at: Any, records: list[Any]) -> list[Any]:
        """Returns polled records without the one that was fetched again as a check. Returns none if it has changed."""
        if not (records and (known := self._unverified.pop(at.partition, None))):
            return records
        first = records[0]
        offset, checksum = known
        is_same = first.timestamp <= self.newest[at.partition] if checksum is None else checksum == checksum_of(first)
        if first.offset == offset and is_same:
            return records[1:]
        # If the record is missing, it was either compacted away, or replaced by one that readers do not see.
        if (unread := self._first_unread(at)) > offset and first.offset != offset:
            return records
        self._skip_to(at, min(unread, offset), "the log was cut back, and has grown again")
        return []

    def _first_unread(self, at: Any) -> int:
        """Returns the offset to resume from in a truncated log.

        Only a record that is newer than all those already read is sure to be unread.
        """
        end = self.consumer.end_offsets([at], timeout_ms=_TIMEOUT_MS)[at]
        newest = self.newest.get(at.partition, -1)
        found = self.consumer.offsets_for_times({at: newest + 1}, timeout_ms=_TIMEOUT_MS)[at] if newest >= 0 else None
        return int(found.offset if found else end)

    def _skip_to(self, at: Any, offset: int, cause: str) -> None:
        log.warning(f"{at.topic} partition {at.partition}: {cause}. Going on from offset {offset}.")
        self.seek(at, offset)
        self._ends |= self.consumer.end_offsets([at], timeout_ms=_TIMEOUT_MS)
        self.gaps[at.partition] += 1
        self._progress = StallDetector()
