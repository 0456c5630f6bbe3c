"""The contents of a checkpoint. The keys here, and the fields that a stream declares, are the stored format."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.wire.batch import Batch, events_of, given_columns, joined
from shiftwatch.core.deletion import Deletion
from shiftwatch.core.eviction import Eviction
from shiftwatch.core.native.arrays import Array, Immutable, State
from shiftwatch.core.tick import Tick
from shiftwatch.monitor.state import serialization
from shiftwatch.monitor.state.migrations import migrated

Step = Tick | Deletion | Eviction
"""Something besides an event that changes streams."""
_STEPS = {frozenset(kind._fields): kind for kind in (Tick, Deletion, Eviction)}


@dataclass(frozen=True)
class Checkpoint:
    """Either a snapshot, which has `streams`, or a journal entry, which has the `events` since the last checkpoint."""

    settings: dict[str, Any]
    position: dict[str, Any]
    records: list[str]
    """In a snapshot, every record that may not have been delivered. In a journal entry, the new records."""
    streams: State | None = None
    events: pa.RecordBatch | None = None
    delivered: int = 0
    """How many earlier records have been delivered since the last checkpoint."""
    format: int = serialization.FORMAT
    """The format that the checkpoint was stored in."""
    version: str = serialization.VERSION
    """The version of Shiftwatch that stored the checkpoint."""
    ticks: Sequence[tuple[int, Step]] = ()
    """A journal entry's ticks and other steps, each with the number of its `events` that came first."""

    def packed(self) -> bytes:
        return self.frozen().packed(awaited=True)

    def frozen(self) -> serialization.Frozen:
        """Captures the checkpoint as it is now, to be packed later."""
        tree = {"settings": self.settings, "position": self.position, "records": self.records}
        if self.events is None:
            return serialization.Frozen({"streams": self.streams} | tree)
        events = _serialised(self.events).view(Immutable)
        ticks = [{"after": after, **tick._asdict()} for after, tick in self.ticks]
        return serialization.Frozen(tree | {"events": events, "delivered": self.delivered, "ticks": ticks})

    @staticmethod
    def is_snapshot(data: bytes) -> bool:
        """Whether a checkpoint of this format has `streams`. It is much quicker than unpacking."""
        return serialization.starts_with_key(data, "streams")

    @staticmethod
    def unpacked(data: bytes) -> "Checkpoint":
        """Decodes a checkpoint, and migrates it to the current format."""
        tree = serialization.unpack_migrated("checkpoint", data)
        stored_format = serialization.format_of(data)
        if "events" in tree:
            parts = pa.ipc.open_stream(pa.py_buffer(tree["events"]))
            tree["events"] = joined(Batch(_completed(migrated("events", part, stored_format))) for part in parts).events
            tree["ticks"] = [(tick.pop("after"), _STEPS[frozenset(tick)](**tick)) for tick in tree["ticks"]]
        return Checkpoint(**tree, format=stored_format, version=serialization.version_of(data))


def _completed(events: pa.RecordBatch) -> pa.RecordBatch:
    return events_of(dict(zip(events.schema.names, events.columns, strict=True)))


def _serialised(events: pa.RecordBatch) -> Array:
    """Returns the events in Arrow's IPC format. The size is measured first, to avoid copying a growing buffer."""
    events = pa.record_batch(given_columns(events))

    def write(sink: pa.NativeFile) -> int:
        with pa.ipc.new_stream(sink, events.schema) as writer:
            writer.write_batch(events)
        return int(sink.tell())

    buffer = pa.allocate_buffer(write(pa.MockOutputStream()))
    write(pa.FixedSizeBufferWriter(buffer))
    return np.frombuffer(buffer, np.uint8)
