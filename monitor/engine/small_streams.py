"""Moves small streams' events into and out of the stream table, and builds those streams' records."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.wire.batch import events_of, is_plain, kind_codes, labels, numbers, text_buffers, text_column
from shiftwatch.connectors.wire.records import Line
from shiftwatch.core.episodes.outputs import Segment
from shiftwatch.core.event_kind import EDGES, ModelName
from shiftwatch.core.models.attachment.goodness import judged_fit
from shiftwatch.core.models.attachment.history import EdgeHistory
from shiftwatch.core.models.attachment.network import choices_of
from shiftwatch.core.native.arrays import Ids, Ints
from shiftwatch.core.native.name_table import NameTable
from shiftwatch.core.status import FINAL
from shiftwatch.core.stream.moment import Moment
from shiftwatch.core.stream.stream_table import Arrivals, StreamTable
from shiftwatch.core.units import NO_TIME, SECOND
from shiftwatch.monitor.engine.options import expiry_span
from shiftwatch.monitor.engine.stream import NO_LIMIT, Stream
from shiftwatch.monitor.records.record_builder import DetectorOutput
from shiftwatch.monitor.records.segment_record import findings, segment_line
from shiftwatch.monitor.settings.options import MonitorSettings


def arrivals(events: pa.RecordBatch, streams: Ids, fronts: Ints) -> Arrivals:
    """Returns a batch as the columns that the stream table takes. `streams` has each event's stream number."""
    texts = (text_buffers(events[name].fill_null("")) for name in ("first", "second", "id"))
    outcomes, home, margins, times = (numbers(events, name) for name in ("outcome", "home", "margin", "time"))
    fits_table = is_plain(events) & (events["status"].to_numpy() == FINAL)
    for name in ("first_id", "second_id", "competition", "season", "kept"):
        fits_table &= events[name].is_null().to_numpy(zero_copy_only=False)
    kinds = kind_codes(events), fits_table
    return Arrivals(streams, next(texts), next(texts), next(texts), *kinds, outcomes, home, margins, times, fronts)


def model_of(table: StreamTable, number: int, settings: MonitorSettings) -> ModelName:
    return settings.model_for(table.streams[number]["kind"])


def held_events(table: StreamTable, number: int) -> pa.RecordBatch:
    """Returns, as a batch, the events that the table holds for one stream."""
    held = table.held(np.array([number]))
    first, second, ids = (text_column(*table.texts(held, field)).cast(pa.string()) for field in range(3))
    columns = {name: np.ascontiguousarray(held[name]) for name in ("outcome", "home", "margin", "time")}
    columns |= {"first": first, "second": second, "id": pc.if_else(pc.equal(ids, ""), None, ids)}
    return events_of(columns | {"stream": labels(table.names[number], len(held))})


def as_stream(table: StreamTable, number: int, settings: MonitorSettings, part: slice = slice(None)) -> Stream:
    """Builds a temporary `Stream` from `part` of a small stream's events. The stream table is not changed."""
    stream = Stream(table.names[number], model_of(table, number, settings), settings)
    list(stream.add(held_events(table, number)[part], NO_LIMIT))
    return stream


def closing(table: StreamTable, streams: Ints, settings: MonitorSettings) -> Iterator[DetectorOutput | Line]:
    """Yields each small stream's open segment. For edges within one --forget-after span, no `Stream` is built."""
    times, parties, rows = table.held(streams)["time"].tolist(), table.parties(streams), table.streams[streams]
    span, model, end = (expiry_span(settings) or np.inf) * SECOND, settings.model_for(EDGES.code), 0
    columns = streams.tolist(), names_of(table, streams), rows["held"].tolist(), rows["kind"].tolist()
    for number, name, count, kind_code in zip(*columns, strict=True):
        start, end = end, end + count
        if kind_code == EDGES.code and max(own := times[start:end]) - min(own) < span:
            found = _findings(model == "directed", parties[start:end].tobytes())
            yield segment_line(name, model, Moment(0, own[0]), Moment(count, own[-1]), count, found)
        else:
            yield from as_stream(table, number, settings).closing()


def names_of(table: StreamTable, streams: Ints) -> list[str]:
    return list(text_column(*table.names.texts(streams)).to_pylist())


@lru_cache(maxsize=2**13)
def _findings(directed: bool, parties: bytes) -> str:
    """Returns the encoded estimates for a few edges, given as pairs of int32 ids.

    The result is cached, since a few edges have few arrangements. They are too few for any evidence of a change, and no
    setting affects the fit.
    """
    history = EdgeHistory(choices_of(directed, *np.frombuffer(parties, np.int32).reshape(-1, 2).T.copy()))
    fit = judged_fit(history.row(0, history.events), history.dispersions)
    anywhere = Moment(0, NO_TIME)
    segment = Segment(anywhere, anywhere, anywhere, fit, False, None, dict.fromkeys(history.signals, 1.0))
    return findings(segment, NameTable())
