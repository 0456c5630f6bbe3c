"""Builds a partition task's messages for the view topic, from which other workers show its records and streams."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from shiftwatch.connectors.wire.records import Line, parse_head
from shiftwatch.core.detectors.edge_buffer import WARM_UP_EDGES
from shiftwatch.core.event_kind import EDGES, kind_of
from shiftwatch.core.stream_table import StreamTable
from shiftwatch.monitor.cluster.view_store import ClusterViewStore
from shiftwatch.monitor.engine.router import Router
from shiftwatch.monitor.runtime.stream_cache import LiveStreamCache
from shiftwatch.monitor.runtime.stream_summary import StreamSummary
from shiftwatch.monitor.state.serialization import pack

log = logging.getLogger(__name__)

Posting = tuple[str, bytes | None]
"""A key and its value for the view topic. A value of None deletes the key."""

_PAGE_ROWS = 128
"""Rows of the stream table whose small streams share one message."""
_MAX_SEGMENT_SAMPLES = 500
"""Keys that a stream's periodic segments share, so that compaction leaves a sample of at most this size."""
_MIN_REPUBLISH_SECONDS = 3.0
"""Time between two summaries of a stream, unless the stream has a new alert."""
_MAX_SECONDS_PER_CHECKPOINT = 0.05
"""Time that a worker spends on summaries at one checkpoint, so that they do not hold up detection."""
_MAX_BYTES_PER_CHECKPOINT = 2**19
"""The size of the summaries after which a worker stops publishing at one checkpoint."""
_MAX_DELETES_PER_CHECKPOINT = 500
"""Keys that a task deletes at one checkpoint."""


class ViewPublisher:
    """Chooses one task's messages for the view topic. Records go at once, and stream summaries as time allows."""

    def __init__(
        self, task: int, view_store: ClusterViewStore, stream_cache: LiveStreamCache, max_bytes: int, alone: bool
    ) -> None:
        """`max_bytes` is the largest value that the view topic takes.

        A task that is `alone` deletes others' keys too.
        """
        self._keys_of = None if alone else task
        self.task, self.view_store, self.stream_cache, self.max_bytes = task, view_store, stream_cache, max_bytes
        self._posted: dict[str, tuple[float, tuple[object, object]]] = {}
        """By key: when it was last published, and its version then.

        A version's first part changes with each alert, and its second part with any event.
        """

    def records(self, lines: Iterable[Line]) -> Iterator[Posting]:
        """Yields the messages for alerts and closed segments, and for samples of the periodic segments."""
        for line in lines:
            if line.type == "reject" or len(line.text) > self.max_bytes:
                continue
            if line.type != "segment" or (head := parse_head(line.text))["closed"]:
                yield f"record/{line.id}", line.text.encode()
            elif kind_of(head["model"]) is not EDGES or head["end"] >= WARM_UP_EDGES:
                yield f"sample/{int(line.id, 16) % _MAX_SEGMENT_SAMPLES}/{line.stream}", line.text.encode()

    def streams(self, router: Router, share: float) -> list[Posting]:
        """Returns messages for the streams that have changed or gone, within this task's `share` of the budget.

        Streams with a new alert come first, and then those that were published longest ago.
        """
        began, current = time.monotonic(), dict(self._current(router))
        gone = sorted((self.view_store.keys(self._keys_of) | self._posted.keys()) - current.keys())
        postings: list[Posting] = [(key, None) for key in gone[:_MAX_DELETES_PER_CHECKPOINT]]
        self._posted = {key: posted for key, posted in self._posted.items() if key in current}
        due = []
        for key, (version, _) in current.items():
            when, old = self._posted.get(key, (-np.inf, (None, None)))
            if version[0] != old[0] or (version != old and began - when > _MIN_REPUBLISH_SECONDS):
                due.append((version[0] == old[0] or old[0] is None, when, key))
        size, began = 0, time.monotonic()
        for *_, key in sorted(due):
            version, make = current[key]
            self._posted[key] = began, version
            try:
                value = make()
            except Exception:
                log.exception(f"Other workers cannot show {key}. This is a bug in Shiftwatch; detection goes on.")
                continue
            postings += [(key, value)] * (len(value) <= self.max_bytes)
            size, elapsed = size + len(value), time.monotonic() - began
            if size > share * _MAX_BYTES_PER_CHECKPOINT or elapsed > share * _MAX_SECONDS_PER_CHECKPOINT:
                break
        return postings

    def _current(self, router: Router) -> Iterator[tuple[str, tuple[tuple[object, object], Callable[[], bytes]]]]:
        """Yields each key that should exist, with its version and a function that builds its value."""
        for name, stream in router.active.all.items():
            outline = stream.outline
            version = outline.last_change.summary if outline.last_change else "", (outline.events, outline.arrivals)
            yield f"stream/{self.task}/{name}", (version, partial(self._summary, router, name))
        rows = (table := router.table).rows
        # The position of a stream's last event in the table moves with every event, and when the table is compacted.
        last_events = (rows["last"] + 1) * ((rows["held"] > 0) & ~rows["active"])
        sums = np.add.reduceat(last_events, np.arange(0, len(rows), _PAGE_ROWS), dtype=np.int64)
        for page in np.flatnonzero(sums).tolist():
            yield f"small/{self.task}/{page}", (("", (id(table), int(sums[page]))), partial(_page, table, page))

    def _summary(self, router: Router, name: str) -> bytes:
        """Packs a stream's summary. If it is too large, the segment and the forecaster are left out."""
        stream = router.active.readable(name)
        segment = stream.open_segment() if stream.begun else None
        summary = StreamSummary.of(stream, segment, self.stream_cache.rate(stream.name))
        data = summary.packed()
        return data if len(data) <= self.max_bytes else replace(summary, segment=None, forecaster=None).packed()


def _page(table: StreamTable, page: int) -> bytes:
    """Packs the small streams of one page of the stream table."""
    rows = table.rows[page * _PAGE_ROWS :][:_PAGE_ROWS]
    return pack(table.only(page * _PAGE_ROWS + np.flatnonzero((rows["held"] > 0) & ~rows["active"])).save())
