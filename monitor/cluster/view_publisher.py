"""What a unit posts for the rest of its group to show. Records go at once, and streams as time allows."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from shiftwatch.connectors.wire.records import Line, head_of
from shiftwatch.core.detectors.edge_buffer import LEARNING
from shiftwatch.core.event_kind import MATCHES, kind_of
from shiftwatch.core.stream_table import StreamTable
from shiftwatch.monitor.cluster.view_store import ClusterViewStore
from shiftwatch.monitor.engine.router import Router
from shiftwatch.monitor.engine.stream import Stream
from shiftwatch.monitor.runtime.stream_cache import LiveStreamCache
from shiftwatch.monitor.runtime.stream_summary import StreamSummary
from shiftwatch.monitor.state.serialization import pack

log = logging.getLogger(__name__)

Posting = tuple[str, bytes | None]

# Small streams are posted so many to a page.
_PAGE = 128
# A stream's periodic segments share so many keys, so compaction leaves a sample of them.
_SAMPLES = 500
# Unless it has news, a stream is posted this often at most.
_SECONDS_BETWEEN = 3.0
# What posting may take at each checkpoint.
_MOST_SECONDS, _MOST_BYTES, _MOST_DELETED = 0.05, 2**19, 500


class ViewPublisher:
    def __init__(self, task: int, view_store: ClusterViewStore, stream_cache: LiveStreamCache, largest: int) -> None:
        """No value may be longer than `largest`."""
        self.task, self.view_store, self.stream_cache, self.largest = task, view_store, stream_cache, largest
        self._posted: dict[str, tuple[float, tuple[object, object]]] = {}
        """By key: when, and its mark then. A mark's first part changes with news, and its second with any event."""

    def records(self, lines: Iterable[Line]) -> Iterator[Posting]:
        for line in lines:
            if line.type == "reject" or len(line.text) > self.largest:
                continue
            if line.type != "segment" or (head := head_of(line.text))["closed"]:
                yield f"record/{line.id}", line.text.encode()
            elif kind_of(head["model"]) is MATCHES or head["end"] >= LEARNING:
                yield f"sample/{int(line.id, 16) % _SAMPLES}/{line.stream}", line.text.encode()

    def streams(self, router: Router, share: float) -> list[Posting]:
        """Those that have changed: news first, and then the oldest. The unit has this `share` of the allowance."""
        began, current = time.monotonic(), dict(self._current(router))
        gone = sorted((self.view_store.keys(self.task) | self._posted.keys()) - current.keys())[:_MOST_DELETED]
        postings: list[Posting] = [(key, None) for key in gone]
        self._posted = {key: posted for key, posted in self._posted.items() if key in current}
        due = []
        for key, (mark, _) in current.items():
            when, old = self._posted.get(key, (-np.inf, (None, None)))
            if mark[0] != old[0] or (mark != old and began - when > _SECONDS_BETWEEN):
                due.append((mark[0] == old[0] or old[0] is None, when, key))
        size, began = 0, time.monotonic()
        for *_, key in sorted(due):
            mark, make = current[key]
            self._posted[key] = began, mark
            try:
                value = make()
            except Exception:
                log.exception(f"Other workers cannot show {key}. This is a bug in Shiftwatch; detection goes on.")
                continue
            postings += [(key, value)] * (len(value) <= self.largest)
            if (size := size + len(value)) > share * _MOST_BYTES or time.monotonic() - began > share * _MOST_SECONDS:
                break
        return postings

    def _current(self, router: Router) -> Iterator[tuple[str, tuple[tuple[object, object], Callable[[], bytes]]]]:
        for name, stream in router.active.items():
            mark = stream.record_builder.alert_log.last_summary, stream.events
            yield f"stream/{self.task}/{name}", (mark, partial(self._summary, stream))
        rows = (table := router.table).rows
        # The place of a stream's last event in the log moves with every event, and with every tidying.
        marks = np.add.reduceat(
            (rows["last"] + 1) * ((rows["held"] > 0) & ~rows["active"]), np.arange(0, len(rows), _PAGE), dtype=np.int64
        )
        for page in np.flatnonzero(marks).tolist():
            yield f"small/{self.task}/{page}", (("", (id(table), int(marks[page]))), partial(_page, table, page))

    def _summary(self, stream: Stream) -> bytes:
        summary = StreamSummary.of(
            stream, stream.open_segment() if stream.events else None, self.stream_cache.rate(stream.name)
        )
        data = summary.packed()
        return data if len(data) <= self.largest else replace(summary, segment=None, forecaster=None).packed()


def _page(table: StreamTable, page: int) -> bytes:
    rows = table.rows[page * _PAGE :][:_PAGE]
    return pack(table.only(page * _PAGE + np.flatnonzero((rows["held"] > 0) & ~rows["active"])).save())
