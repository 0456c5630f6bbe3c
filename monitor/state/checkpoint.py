"""What a checkpoint holds. The keys here, and in each `save` that a stream calls, are the stored format."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.wire.batch import SCHEMA, Batch, joined
from shiftwatch.core.native.arrays import Array, Immutable, State
from shiftwatch.monitor.state import serialization
from shiftwatch.monitor.state.migrations import migrated, migrated_events


@dataclass(frozen=True)
class Checkpoint:
    """It is whole, with every stream; or it holds only the events since the one before."""

    settings: dict[str, Any]
    position: dict[str, Any]
    records: list[str]
    """If whole, all that may not have been delivered. Otherwise those that are new."""
    streams: State | None = None
    events: pa.RecordBatch | None = None
    delivered: int = 0
    """How many of the records before these have since been delivered."""
    format: int = serialization.FORMAT
    """The one that it was stored in."""
    version: str = serialization.VERSION
    """The version of Shiftwatch that stored it."""

    def packed(self) -> bytes:
        return self.frozen().packed(awaited=True)

    def frozen(self) -> serialization.Frozen:
        tree = {"settings": self.settings, "position": self.position, "records": self.records}
        if self.events is None:
            return serialization.Frozen(tree | {"streams": self.streams})
        return serialization.Frozen(
            tree | {"events": _serialised(self.events).view(Immutable), "settled": self.delivered}
        )

    @staticmethod
    def unpacked(data: bytes) -> "Checkpoint":
        version = serialization.format_of(data)
        tree, events = migrated(serialization.unpack(data), version), None
        if "events" in tree:
            parts = pa.ipc.open_stream(pa.py_buffer(tree["events"]))
            events = joined(Batch(migrated_events(part, version)) for part in parts).events
        head = (tree["settings"], tree["position"], tree["records"])
        return Checkpoint(
            *head, tree.get("streams"), events, tree.get("settled", 0), version, serialization.version_of(data)
        )


def _serialised(events: pa.RecordBatch) -> Array:
    """It is measured first, since a buffer that grows is copied again and again."""

    def write(sink: pa.NativeFile) -> int:
        with pa.ipc.new_stream(sink, SCHEMA) as writer:
            writer.write_batch(events)
        return int(sink.tell())

    buffer = pa.allocate_buffer(write(pa.MockOutputStream()))
    write(pa.FixedSizeBufferWriter(buffer))
    return np.frombuffer(buffer, np.uint8)
