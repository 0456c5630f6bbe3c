"""Small streams, whose events a roster holds: into it, out of it, and what can be said of them."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.wire.batch import EDGE, SCHEMA, labels, numbers, text_buffers, text_column
from shiftwatch.connectors.wire.records import Line
from shiftwatch.core.arrays import Ids, Ints
from shiftwatch.core.attachment.degrees import choices_of
from shiftwatch.core.attachment.history import EdgeHistory
from shiftwatch.core.live.findings import Moment, Segment
from shiftwatch.core.names import NameTable
from shiftwatch.core.results import NO_TIME, SECOND, ModelName
from shiftwatch.core.roster import Arrivals, Roster
from shiftwatch.monitor.settings.options import MonitorSettings
from shiftwatch.monitor.streams.kinds import EDGES, MATCHES
from shiftwatch.monitor.streams.publisher import Said, findings, segment_line
from shiftwatch.monitor.streams.stream import NO_LIMIT, Stream, forgetting_span


def arrivals(events: pa.RecordBatch, streams: Ids) -> Arrivals:
    texts = (text_buffers(events[name].fill_null("")) for name in ("first", "second", "id"))
    outcomes, *others = (numbers(events, name) for name in ("outcome", "home", "margin", "time"))
    return Arrivals(streams, next(texts), next(texts), next(texts), outcomes == EDGE, outcomes, *others)


def model_of(roster: Roster, number: int, settings: MonitorSettings) -> ModelName:
    return settings.model or (EDGES if roster.streams[number]["edges"] else MATCHES).model


def held_events(roster: Roster, number: int) -> pa.RecordBatch:
    held = roster.held(np.array([number]))
    first, second, ids = (text_column(*roster.texts(held, field)).cast(pa.string()) for field in range(3))
    body = [np.ascontiguousarray(held[name]) for name in ("outcome", "home", "margin", "time")]
    where = labels("", len(held)), np.zeros(len(held), np.int64), np.zeros(len(held), np.int32)
    ids = pc.if_else(pc.equal(ids, ""), None, ids)
    return pa.record_batch([labels(roster.names[number], len(held)), first, second, *body, ids, *where], schema=SCHEMA)


def as_stream(roster: Roster, number: int, settings: MonitorSettings, part: slice = slice(None)) -> Stream:
    """What it would be if it woke now. The roster is left as it is."""
    stream = Stream(roster.names[number], model_of(roster, number, settings), settings)
    list(stream.add(held_events(roster, number)[part], NO_LIMIT))
    return stream


def closing(roster: Roster, streams: Ints, settings: MonitorSettings) -> Iterator[Said | Line]:
    """Each one's open segment."""
    times, parties, rows = roster.held(streams)["time"].tolist(), roster.parties(streams), roster.streams[streams]
    span, model, end = (forgetting_span(settings) or np.inf) * SECOND, settings.model or EDGES.model, 0
    columns = streams.tolist(), names_of(roster, streams), rows["held"].tolist(), rows["edges"].tolist()
    for number, name, count, edges in zip(*columns, strict=True):
        start, end = end, end + count
        if edges and max(own := times[start:end]) - min(own) < span:
            found = _findings(model == "directed", parties[start:end].tobytes())
            yield segment_line(name, model, Moment(0, own[0]), Moment(count, own[-1]), count, found)
        else:
            yield from as_stream(roster, number, settings).closing()


def names_of(roster: Roster, streams: Ints) -> list[str]:
    return list(text_column(*roster.names.texts(streams)).to_pylist())


@lru_cache(maxsize=2**13)
def _findings(directed: bool, parties: bytes) -> str:
    """A few edges can be arranged in only so many ways. None of them is evidence, and no setting bears on the fit."""
    history = EdgeHistory(choices_of(directed, *np.frombuffer(parties, np.int32).reshape(-1, 2).T.copy()))
    fit, anywhere = history.fit(0, history.events), Moment(0, NO_TIME)
    return findings(
        Segment(anywhere, anywhere, anywhere, fit, False, None, dict.fromkeys(history.signals, 1.0)), NameTable()
    )
