"""Tells, without adding them, whether events are sure to be accepted."""

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.wire.batch import by_stream, count_names, kind_codes
from shiftwatch.core.event_kind import KINDS, RACES, EventKind, kind_of
from shiftwatch.core.native.name_table import UNKNOWN
from shiftwatch.monitor.engine.stream import Stream
from shiftwatch.monitor.engine.stream_set import StreamSet


def is_sure_to_accept(known: StreamSet, events: pa.RecordBatch) -> bool:
    """Whether these events are too far from every limit for any to be rejected. Only adding them can tell more."""
    kinds = np.unique(kind_codes(events))
    if len(kinds) != 1:
        return not len(events)
    streams = events["stream"].dictionary.to_pylist()
    spare = spare_names(known, streams, KINDS[kinds[0]])
    if kinds[0] != RACES.code and count_names(events) <= spare:
        return True
    for name, _, own in by_stream(events):
        if name in known.active:
            stream = known.active.use(name)
        else:
            stream = Stream(name, known.settings.model_for(kinds[0]), known.settings)
        if spare < stream.intake.count_new(own) or (stream.races and stream.races.trial().sort(own).rejects):
            return False
    return True


def spare_names(known: StreamSet, streams: list[str], kind: EventKind, reserved: int = 0) -> int:
    """The new names that each of these streams is sure to have room for, or -1 if it may refuse this kind of event.

    `reserved` other new streams must fit too.
    """
    rows = [number for number in map(known.table.number_of, streams) if number != UNKNOWN]
    new = len(streams) - len(rows)
    if new and known.table.names.remembered + reserved + new > known.settings.max_streams:
        return -1
    if kind_of(known.settings.model_for(kind.code)) is not kind:
        return -1
    if not known.settings.model and set(known.table.streams["kind"][rows].tolist()) - {kind.code}:
        return -1
    names = [known.active.all[name].outline.names for name in streams if name in known.active]
    if len(names) < len(streams):
        starting = max((len(known.start_from.get(name, ())) for name in streams), default=0)
        names.append(2 * (int(known.table.streams["held"][rows].max(initial=0)) + starting))
    return known.settings.name_limit(kind) - max(names)
