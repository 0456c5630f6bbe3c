"""The streams that are checkpointed together: all of a process's, or those of one Kafka partition.

A checkpoint is whole, or holds only the events since the one before, so its cost follows what changed. Both kinds
hold the source position and the records that are not yet known to be delivered.
"""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.wire.batch import Batch, Receipt, by_stream, joined, refusals
from shiftwatch.connectors.wire.dead_letter import dead_letter
from shiftwatch.connectors.wire.records import Line, Record
from shiftwatch.core.arrays import Flags
from shiftwatch.core.live.findings import Alert, Segment
from shiftwatch.monitor.settings.options import MonitorSettings
from shiftwatch.monitor.state.checkpoint import Checkpoint
from shiftwatch.monitor.state.packing import FORMAT
from shiftwatch.monitor.streams import replay
from shiftwatch.monitor.streams.kinds import model_for
from shiftwatch.monitor.streams.stream import Forecast, Stream

# What a journal's events were run with. Each checkpoint holds these, so that they are run the same way again.
_BINDING = ("model", "method", "false_alarm_every", "min_effect", "incident_gap", "max_burst", "signals")
# A whole checkpoint is due when the changes since the last outweigh it, which keeps the cost per event constant.
_SMALLEST_JOURNAL, _ENTRY_OVERHEAD = 2**22, 2000
_NO_LIMIT = 2**31 - 1
# A stream takes its events this many at a time, which bounds its buffer.
_SLICE = 2**16
# Forecasts are taken from that buffer afterwards, so a slice of matches must be less than it keeps.
_MATCH_SLICE = 2**15

_Said = list[tuple[Stream, Alert | Segment]]


@dataclass(frozen=True)
class Applied:
    receipt: Receipt
    records: list[Record]
    arrivals: dict[str, int]
    """Each stream's accepted events."""
    forecasts: list[Forecast]

    @property
    def urgent(self) -> bool:
        """There is an alert, which should not wait for the next checkpoint."""
        return any(record["type"] != "segment" for record in self.records)


class Shard:
    def __init__(self, settings: MonitorSettings, snapshots: Mapping[str, pa.RecordBatch], journal: bool) -> None:
        """`snapshots` are the edges that streams start from. Without a `journal` no events are kept for checkpoints."""
        self.settings, self.snapshots, self.journal = settings, snapshots, journal
        self.streams: dict[str, Stream] = {}
        self.position: dict[str, Any] = {}
        self.pending: list[str] = []
        """Checkpointed records that may not have been delivered, oldest first."""
        self.fresh: list[Line] = []
        """Records that no checkpoint holds yet."""
        self.dirty = False
        self._events: list[pa.RecordBatch] = []
        self._settled = self._journal_bytes = self._whole_bytes = 0
        self._unreplayable = False

    def apply(self, batch: Batch, dead_letters: bool, forecasts: bool = False) -> Applied:
        made: list[tuple[int, Forecast]] | None = [] if forecasts else None
        said, valid, receipts = self._add(batch.events, limited=True, forecasts=made)
        records = [record for stream, item in said if (record := stream.publisher.record(item))]
        receipt = Receipt.total([Receipt.of(batch), *receipts.values()])
        self.fresh += map(Line.of, records)
        if self.journal and valid.any():
            self._events.append(batch.events if valid.all() else batch.events.filter(valid))
        if dead_letters:
            self.fresh += (Line.of(dead_letter(reject)) for reject in receipt.rejects)
        self.dirty |= bool(len(batch.events) or batch.rejects or self.position | batch.position != self.position)
        self.position |= batch.position
        arrivals = {name: own.accepted for name, own in receipts.items()}
        return Applied(receipt, records, arrivals, [forecast for _, forecast in sorted(made or ())])

    def finish(self) -> None:
        """The input has ended: publish every open segment."""
        self.fresh += (Line.of(record) for stream in self.streams.values() if (record := stream.closing_record()))
        self.dirty |= bool(self.fresh)

    def settle(self, count: int) -> None:
        """The oldest `count` pending records need not be stored any longer."""
        del self.pending[:count]
        self._settled += count

    @property
    def whole_due(self) -> bool:
        return self._unreplayable or self._journal_bytes > max(_SMALLEST_JOURNAL, self._whole_bytes)

    def changes(self) -> bytes:
        """A checkpoint of what has happened since the last one."""
        events, records = joined(map(Batch, self._events)).events, [line.text for line in self.fresh]
        packed = Checkpoint(self._binding(), self.position, records, events=events, settled=self._settled).packed()
        self._journal_bytes += len(packed) + _ENTRY_OVERHEAD
        return packed

    def whole(self) -> bytes:
        streams, records = [s.save() for s in self.streams.values()], self.pending + [line.text for line in self.fresh]
        packed = Checkpoint(self._binding(), self.position, records, streams).packed()
        self._journal_bytes, self._whole_bytes, self._unreplayable = 0, len(packed), False
        return packed

    def saved(self) -> list[str]:
        """The last checkpoint is durable. Returns the records that are now free to go out."""
        released = [line.text for line in self.fresh]
        self.pending = self.pending + released
        self.fresh, self._events, self._settled, self.dirty = [], [], 0, False
        return released

    def restore(self, packed: Sequence[bytes]) -> None:
        """What is stored is restored under its own settings. This run's take effect from where that ends."""
        wanted = self.settings
        for stored, checkpoints in groupby(
            ((Checkpoint.unpacked(data), len(data)) for data in packed), key=lambda pair: pair[0].settings
        ):
            _check_model(stored["model"], wanted.model)
            self._adopt(wanted.model_copy(update={name: stored[name] for name in _BINDING}))
            self._replay(list(checkpoints))
        self._adopt(wanted)
        self.dirty = self._unreplayable

    def _adopt(self, settings: MonitorSettings) -> None:
        before, self.settings = self._binding(), settings
        if self.streams and before != self._binding():
            self.streams = {name: Stream.load(stream.save(), settings) for name, stream in self.streams.items()}
            self._unreplayable = True

    def _replay(self, checkpoints: Sequence[tuple[Checkpoint, int]]) -> None:
        """The events since the whole checkpoint are run again, and squared with the records that they gave."""
        journal: list[Batch] = []
        published = defaultdict[str, list[Record]](list)
        for checkpoint, size in checkpoints:
            self.position = checkpoint.position
            self.pending = self.pending[checkpoint.settled :] + checkpoint.records
            self._unreplayable |= checkpoint.format < FORMAT
            if checkpoint.events is None:
                self.streams = {state["name"]: Stream.load(state, self.settings) for state in checkpoint.streams or ()}
                self._whole_bytes = size
                continue
            journal.append(Batch(checkpoint.events))
            self._journal_bytes += size + _ENTRY_OVERHEAD
            for record in map(json.loads, checkpoint.records):
                published[record.get("stream")].append(record)
        said = defaultdict[str, list[Alert | Segment]](list)
        for stream, item in self._add(joined(journal).events, limited=False)[0]:
            said[stream.name].append(item)
        for name, stream in self.streams.items():
            if (owed := replay.owed(stream.publisher, said[name], published[name])) is not None:
                self.fresh += map(Line.of, owed)
                self._unreplayable = True

    def _add(
        self, events: pa.RecordBatch, limited: bool, forecasts: list[tuple[int, Forecast]] | None = None
    ) -> tuple[_Said, Flags, dict[str, Receipt]]:
        """What is said comes in the order of the events that prompted it, whichever stream they are of."""
        said, valid, receipts = [], np.zeros(len(events), np.bool_), {}
        for name, rows, own in by_stream(events):
            if limited and name not in self.streams and len(self.streams) >= self.settings.max_streams:
                fault = f"there are {self.settings.max_streams:,} streams already, which is the limit (--max-streams)"
                receipts[name] = Receipt(rejects=refusals(own, "too_many_streams", fault))
                continue
            parts = [] if name in self.streams else [self._open(name, own)]
            stream = self.streams[name]
            limit = stream.kind.name_limit(self.settings) if limited else _NO_LIMIT
            size = _MATCH_SLICE if stream.watchers.ratings else _SLICE
            for start in range(0, len(own), size):
                added = stream.add(own[start : start + size], limit)
                valid[rows[start : start + size]] = added.valid
                parts.append(added.receipt)
                if forecasts is not None:
                    forecasts += zip(
                        rows[start + added.rows].tolist(), stream.latest_forecasts(len(added.rows)), strict=False
                    )
                said += [(rows[start + row], stream, item) for row, item in added.said]
            receipts[name] = Receipt.total(parts)
        return [(stream, item) for _, stream, item in sorted(said, key=lambda entry: entry[0])], valid, receipts

    def _open(self, name: str, events: pa.RecordBatch) -> Receipt:
        stream = Stream(name, model_for(events, self.settings), self.settings)
        # A new dictionary, since other threads go through the old one.
        self.streams = self.streams | {name: stream}
        if name not in self.snapshots:
            return Receipt()
        self._unreplayable = True
        return stream.start_from(self.snapshots[name], self.settings.max_nodes)

    def _binding(self) -> dict[str, Any]:
        return {name: getattr(self.settings, name) for name in _BINDING}


def _check_model(stored: str | None, wanted: str | None) -> None:
    if stored != wanted:
        was, now = (f"--model {model}" if model else "no --model" for model in (stored, wanted))
        raise InputError(
            f"the state was built with {was}, but this run has {now}; "
            "use the same model, or start afresh with a new --state (for Kafka, a new --group)"
        )
