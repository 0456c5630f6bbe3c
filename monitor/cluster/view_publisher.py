"""Builds a partition task's messages for the view topic, from which other workers show its records and streams."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from shiftwatch.connectors.kafka import view_topic
from shiftwatch.connectors.kafka.client import KafkaError
from shiftwatch.connectors.kafka.topic_limit import TopicLimit
from shiftwatch.connectors.kafka.transaction import Message
from shiftwatch.connectors.wire.records import Line, parse_head
from shiftwatch.core.event_kind import EDGES, kind_of
from shiftwatch.core.stream.edge_buffer import WARM_UP_EDGES
from shiftwatch.core.stream.stream_table import StreamTable
from shiftwatch.monitor.cluster.view_store import ClusterViewStore
from shiftwatch.monitor.engine.router import Router
from shiftwatch.monitor.runtime.stream_cache import LiveStreamCache
from shiftwatch.monitor.runtime.stream_summary import StreamSummary, sort_keys
from shiftwatch.monitor.state.serialization import pack

log = logging.getLogger(__name__)

_Version = tuple[object, object]
"""What a key's value was made from. The first part changes with each alert, and the second with any event."""

_PAGE_ROWS = 128
"""Rows of the stream table whose small streams share one message."""
_MAX_SEGMENT_SAMPLES = 500
"""Keys that a stream's periodic segments share, so that compaction leaves a sample of at most this size."""
_MIN_REPUBLISH_SECONDS = 3.0
"""Time between two summaries of a stream, unless the stream has a new alert."""
_FREE_BYTES = 2**15
_BYTES_PER_SECOND = 2**11
"""A key whose value is larger than `_FREE_BYTES` is written more seldom, so that the rest takes only this rate."""
_MAX_SECONDS_PER_CHECKPOINT = 0.05
"""Time that a worker spends on summaries at one checkpoint, so that they do not hold up detection."""
_MAX_BYTES_PER_CHECKPOINT = 2**19
"""The size of the summaries after which a worker stops publishing at one checkpoint."""
_MAX_DELETES_PER_CHECKPOINT = 500
"""Keys that a task deletes at one checkpoint."""


class _Posted(NamedTuple):
    """When a key was last published, and as what."""

    time: float = -np.inf
    version: _Version = (None, None)
    size: int = 0
    record_bytes: int = 0
    """The view store's count of them at that time."""


class ViewPublisher:
    """Chooses one task's messages for the view topic. Records go at once, and stream summaries as time allows."""

    def __init__(
        self, task: int, view_store: ClusterViewStore, stream_cache: LiveStreamCache, limit: TopicLimit, alone: bool
    ) -> None:
        """`limit` is that of the view topic. A task that is `alone` deletes others' keys too."""
        self.task = task
        self.view_store = view_store
        self._stream_cache = stream_cache
        self._limit = limit
        self._keys_of = None if alone else task
        self._posted: dict[str, _Posted] = {}

    def records(self, lines: Iterable[Line]) -> Iterator[Message]:
        """Yields the messages for alerts and closed segments, and for samples of the periodic segments."""
        for line in lines:
            if line.type == "reject":
                continue
            if line.type != "segment" or (head := parse_head(line.text))["closed"]:
                yield self._message(f"record/{line.id}", line.text.encode())
                yield from (self._message(f"events/{key}", part.encode()) for key, part in (line.events or {}).items())
            elif kind_of(head["model"]) is not EDGES or head["end"] >= WARM_UP_EDGES:
                key = f"sample/{int(line.id, 16) % _MAX_SEGMENT_SAMPLES}/{line.stream}"
                yield self._message(key, line.text.encode())

    def streams(self, router: Router, share: float) -> list[Message]:
        """Returns messages for the streams that have changed or gone, within this task's `share` of the budget.

        Streams with a new alert come first, and then those that were published longest ago.
        """
        current = dict(self._current(router))
        gone = sorted((self.view_store.keys(self._keys_of) | self._posted.keys()) - current.keys())
        messages = [self._message(key, None) for key in gone[:_MAX_DELETES_PER_CHECKPOINT]]
        self._posted = {key: posted for key, posted in self._posted.items() if key in current}
        began = time.monotonic()
        due = []
        for key, (version, _) in current.items():
            posted = self._posted.get(key, _Posted())
            has_new_alert = posted.version[0] not in (None, version[0])
            if self._is_due(posted, version, began - posted.time, has_new_alert):
                due.append((not has_new_alert, posted.time, key))
        size = 0
        for *_, key in sorted(due):
            version, make = current[key]
            value = _made(key, make)
            self._posted[key] = _Posted(began, version, len(value), self.view_store.record_bytes)
            if value:
                messages.append(self._message(key, value))
            size += len(value)
            elapsed = time.monotonic() - began
            if size > share * _MAX_BYTES_PER_CHECKPOINT or elapsed > share * _MAX_SECONDS_PER_CHECKPOINT:
                break
        return messages

    def _is_due(self, posted: _Posted, version: _Version, age: float, has_new_alert: bool) -> bool:
        if version == posted.version:
            # The topic deletes its oldest messages past its limit, so an idle stream is written again before that.
            return self.view_store.record_bytes - posted.record_bytes > self.view_store.settings.max_history_bytes / 2
        wait = (posted.size - _FREE_BYTES) / _BYTES_PER_SECOND
        return age > max(wait, 0 if has_new_alert else _MIN_REPUBLISH_SECONDS)

    def _current(self, router: Router) -> Iterator[tuple[str, tuple[_Version, Callable[[], bytes]]]]:
        """Yields each key that should exist, with its version and a function that builds its value."""
        for name, stream in router.active.all.items():
            outline = stream.outline
            version = outline.last_change.summary if outline.last_change else "", (outline.events, outline.arrivals)
            yield f"stream/{self.task}/{name}", (version, partial(self._summary, router, name))
            if kind_of(outline.model) is not EDGES:
                yield f"forecaster/{self.task}/{name}", (version, partial(_league, router, name))
        rows = (table := router.table).rows
        # The position of a stream's last event in the table moves with every event, and when the table is compacted.
        last_events = (rows["last"] + 1) * ((rows["held"] > 0) & ~rows["active"])
        sums = np.add.reduceat(last_events, np.arange(0, len(rows), _PAGE_ROWS), dtype=np.int64)
        for page in np.flatnonzero(sums).tolist():
            yield f"small/{self.task}/{page}", (("", (id(table), int(sums[page]))), partial(_page, table, page))

    def _summary(self, router: Router, name: str) -> bytes:
        """Packs a stream's summary. If the topic would refuse it, the segment is left out."""
        stream = router.active.readable(name)
        segment = stream.open_segment() if stream.begun else None
        summary = StreamSummary.of(stream, segment, self._stream_cache.rate(stream.name))
        data = summary.packed()
        if self._limit.refusal(self._message(f"stream/{self.task}/{stream.name}", data)):
            return replace(summary, segment=None).packed()
        return data

    def _message(self, key: str, value: bytes | None) -> Message:
        return view_topic.message(self._limit.topic, key, value)


def _made(key: str, make: Callable[[], bytes]) -> bytes:
    try:
        return make()
    except KafkaError:
        raise
    except Exception:
        log.exception(f"Other workers cannot show {key}. This is a bug in Shiftwatch; detection goes on.")
        return b""


def _league(router: Router, name: str) -> bytes:
    """Packs a summary that holds nothing but a league. It has its own key, so that its size delays nothing else."""
    stream = router.active.readable(name)
    league = stream.league()
    return StreamSummary({"rate": 0}, sort_keys(stream.outline), None, {}, league and league.shared()).packed()


def _page(table: StreamTable, page: int) -> bytes:
    """Packs the small streams of one page of the stream table."""
    rows = table.rows[page * _PAGE_ROWS :][:_PAGE_ROWS]
    return pack(table.only(page * _PAGE_ROWS + np.flatnonzero((rows["held"] > 0) & ~rows["active"])).save())
