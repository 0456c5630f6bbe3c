"""One account of a stream of edges: its totals, and its activity and partners among the buffered edges."""

from typing import cast

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.wire.batch import text_buffers
from shiftwatch.connectors.wire.times import format_time
from shiftwatch.core.models.attachment.network import IN, OUT
from shiftwatch.core.native.arrays import Ids, most_common
from shiftwatch.core.native.name_table import UNKNOWN, NameTable
from shiftwatch.core.stream.edge_buffer import EdgeBuffer
from shiftwatch.core.units import NO_TIME
from shiftwatch.monitor.desk.name_search import NameSearch, UnknownName
from shiftwatch.monitor.engine.stream import Stream
from shiftwatch.monitor.records.view import View

_MAX_PARTNERS = 10
_MAX_BINS = 60


def search(stream: Stream, asked: str) -> View:
    """The names that are the `same` as the one asked for, and some `near` it."""
    accounts = _accounts(stream)
    return {"same": accounts.same(asked), "near": accounts.near(asked)}


def profile(stream: Stream, asked: str) -> View:
    """The figures of the account that is meant. If there is none, it has only `suggestions`."""
    names = stream.intake.names
    try:
        name = _accounts(stream).exact(asked) if _id_of(names, asked) == UNKNOWN else asked
    except UnknownName as error:
        return {"suggestions": error.suggestions}
    node = _id_of(names, name)
    buffer = cast(EdgeBuffer, stream.detectors.buffer)
    oldest = buffer.oldest_index(stream.events)
    sources, targets, times = (buffer.get(column, oldest, stream.events) for column in ("first", "second", "times"))
    degrees = buffer.network.degrees[node : node + 1].sum(axis=0)
    is_timed = bool((times != NO_TIME).all())
    places = times if is_timed else np.arange(oldest, stream.events)
    bounds = np.unique(np.linspace(places.min(), places.max() + 1, _MAX_BINS + 1).astype(np.int64))
    sent, received = (np.histogram(places[ends == node], bounds)[0].tolist() for ends in (sources, targets))
    return {
        "name": name,
        "totals": {"sent": int(degrees[OUT]), "received": int(degrees[IN])},
        "recent_events": len(places),
        "activity": [
            ({"time": format_time(at)} if is_timed else {"time": None, "index": at}) | {"sent": out, "received": into}
            for at, out, into in zip(bounds.tolist(), sent, received, strict=False)
        ],
        "partners": [
            *_partners(sources[targets == node], "source", names),
            *_partners(targets[sources == node], "target", names),
        ],
    }


def _accounts(stream: Stream) -> NameSearch:
    names = stream.intake.names
    degrees = cast(EdgeBuffer, stream.detectors.buffer).network.degrees
    ids = np.flatnonzero(~names.gone[: len(degrees)])
    return NameSearch(names, ids, prominence=degrees[ids].sum(axis=1))


def _id_of(names: NameTable, name: str) -> int:
    return int(names.ids(text_buffers(pa.array([name], pa.string())), 0)[0])


def _partners(nodes: Ids, role: str, names: NameTable) -> list[View]:
    common = most_common(nodes, _MAX_PARTNERS) if len(nodes) else ()
    return [{"name": names[node], "role": role, "events": count} for node, count in common]
