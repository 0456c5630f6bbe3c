"""The streams that are checkpointed together: all of a process's, or those of one Kafka partition.

A checkpoint is whole, or holds only the events since the one before, so its cost follows what changed. Both kinds
hold the source position and the records that are not yet known to be delivered.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.batch import SCHEMA, Batch, by_stream, joined, refusals
from shiftwatch.connectors.dead_letter import dead_letter
from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.records import Record, encode
from shiftwatch.core.arrays import Flags
from shiftwatch.monitor.intake import model_for, name_limit
from shiftwatch.monitor.settings import MonitorSettings
from shiftwatch.monitor.state import packing
from shiftwatch.monitor.stream import Stream

# What the state was built with. With another value for any of these, its sums would mean something else.
_BINDING = ("model", "method", "false_alarm_every", "min_effect", "incident_gap", "max_burst", "ignore_home", "where")
# A whole checkpoint is due when the changes since the last outweigh it, which keeps the cost per event constant.
_SMALLEST_JOURNAL, _ENTRY_OVERHEAD = 2**22, 2000
_NO_LIMIT = 2**31 - 1
# A stream takes its events this many at a time, which bounds its buffer.
_SLICE = 2**16


class Shard:
    def __init__(self, settings: MonitorSettings, snapshots: Mapping[str, pa.RecordBatch], journal: bool) -> None:
        """`snapshots` are the edges that streams start from. Without a `journal` no events are kept for checkpoints."""
        self.settings, self.snapshots, self.journal = settings, snapshots, journal
        self.streams: dict[str, Stream] = {}
        self.position: dict[str, Any] = {}
        self.pending: list[str] = []
        """Checkpointed records that may not have been delivered, oldest first."""
        self.fresh: list[str] = []
        """Records that no checkpoint holds yet."""
        self.dirty = False
        self._events: list[pa.RecordBatch] = []
        self._settled = self._journal_bytes = self._whole_bytes = 0
        self._seeded = False

    def apply(self, batch: Batch, dead_letters: bool) -> bool:
        """Returns whether there is an alert. What the streams accept, refuse or skip is noted in `batch`."""
        records, valid = self._add(batch.events, batch, limited=True)
        self.fresh += map(encode, records)
        if self.journal and valid.any():
            self._events.append(batch.events if valid.all() else batch.events.filter(valid))
        if dead_letters:
            self.fresh += (encode(dead_letter(reject)) for reject in batch.rejects)
        self.dirty |= bool(len(batch.events) or batch.rejects or self.position | batch.position != self.position)
        self.position |= batch.position
        return any(record["type"] != "segment" for record in records)

    def finish(self) -> None:
        """The input has ended: publish every open segment."""
        self.fresh += (encode(record) for stream in self.streams.values() if (record := stream.closing_record()))
        self.dirty |= bool(self.fresh)

    def settle(self, count: int) -> None:
        """The oldest `count` pending records need not be stored any longer."""
        del self.pending[:count]
        self._settled += count

    @property
    def whole_due(self) -> bool:
        return self._seeded or self._journal_bytes > max(_SMALLEST_JOURNAL, self._whole_bytes)

    def changes(self) -> bytes:
        """A checkpoint of what has happened since the last one."""
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, SCHEMA) as writer:
            writer.write_batch(joined(map(Batch, self._events)).events)
        body = {"events": np.frombuffer(sink.getvalue(), np.uint8), "settled": self._settled, "records": self.fresh}
        checkpoint = self._packed(body)
        self._journal_bytes += len(checkpoint) + _ENTRY_OVERHEAD
        return checkpoint

    def whole(self) -> bytes:
        streams = [[stream.name, stream.model, stream] for stream in self.streams.values()]
        checkpoint = self._packed({"streams": streams, "records": self.pending + self.fresh})
        self._journal_bytes, self._whole_bytes, self._seeded = 0, len(checkpoint), False
        return checkpoint

    def saved(self) -> list[str]:
        """The last checkpoint is durable. Returns the records that are now free to go out."""
        released, self.pending = self.fresh, self.pending + self.fresh
        self.fresh, self._events, self._settled, self.dirty = [], [], 0, False
        return released

    def restore(self, checkpoints: list[bytes]) -> None:
        """The events since the whole checkpoint are run again. They give the same records, which are dropped."""
        journal: list[Batch] = []
        for checkpoint in checkpoints:
            stored = packing.unpack(checkpoint)
            self._check(stored["settings"])
            self.position = stored["position"]
            self.pending = self.pending[stored.get("settled", 0) :] + stored["records"]
            for name, model, state in stored.get("streams", ()):
                self.streams[name] = Stream(name, model, self.settings)
                packing.restore(self.streams[name], state)
            if "events" in stored:
                journal += map(Batch, pa.ipc.open_stream(pa.py_buffer(stored["events"])))
                self._journal_bytes += len(checkpoint) + _ENTRY_OVERHEAD
            else:
                self._whole_bytes = len(checkpoint)
        self._add(joined(journal).events, Batch(), limited=False)

    def _add(self, events: pa.RecordBatch, notes: Batch, limited: bool) -> tuple[list[Record], Flags]:
        """Records come in the order of the events that prompted them, whichever stream they are of."""
        records, valid = [], np.zeros(len(events), np.bool_)
        for name, rows, own in by_stream(events):
            if limited and name not in self.streams and len(self.streams) >= self.settings.max_streams:
                fault = f"there are {self.settings.max_streams:,} streams already, which is the limit (--max-streams)"
                notes.rejects += refusals(own, "too_many_streams", fault)
                continue
            stream = self.streams.get(name) or self._open(name, own, notes)
            limit = name_limit(stream.model, self.settings) if limited else _NO_LIMIT
            for start in range(0, len(own), _SLICE):
                part = slice(start, start + _SLICE)
                said, valid[rows[part]] = stream.add(own[part], limit, notes)
                records += [(rows[start + row], record) for row, record in said]
        return [record for _, record in sorted(records, key=lambda pair: pair[0])], valid

    def _open(self, name: str, events: pa.RecordBatch, notes: Batch) -> Stream:
        stream = Stream(name, model_for(events, self.settings), self.settings)
        if name in self.snapshots:
            stream.start_from(self.snapshots[name], self.settings.max_nodes, notes)
            self._seeded = True
        # A new dictionary, since other threads go through the old one.
        self.streams = self.streams | {name: stream}
        return stream

    def _binding(self) -> dict[str, Any]:
        return {name: getattr(self.settings, name) for name in _BINDING}

    def _packed(self, body: dict[str, Any]) -> bytes:
        return packing.pack({"settings": self._binding(), "position": self.position, **body})

    def _check(self, stored: dict[str, Any]) -> None:
        for name, value in self._binding().items():
            if stored[name] != value:
                flag = f"--{name.replace('_', '-')}"
                was, now = (f"{flag} {v}" if v or v == 0.0 else f"no {flag}" for v in (stored[name], value))
                raise InputError(
                    f"the state was built with {was}, but this run has {now}; "
                    "use the same setting, or start afresh with a new --state (for Kafka, a new --group)"
                )
