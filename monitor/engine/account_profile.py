"""One account of a stream of edges: its totals, and its activity and partners among the buffered edges."""

from difflib import get_close_matches
from typing import cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.wire.batch import text_buffers, text_column
from shiftwatch.connectors.wire.times import format_time
from shiftwatch.core.models.attachment.network import IN, OUT
from shiftwatch.core.native.arrays import Ids, most_common
from shiftwatch.core.native.name_table import UNKNOWN, NameTable
from shiftwatch.core.stream.edge_buffer import EdgeBuffer
from shiftwatch.core.units import NO_TIME
from shiftwatch.monitor.desk.name_search import UnknownName
from shiftwatch.monitor.engine.stream import Stream
from shiftwatch.monitor.records.subjects import loose_name
from shiftwatch.monitor.records.view import View

_MAX_PARTNERS = 10
_MAX_BINS = 60
_MAX_SUGGESTIONS = 8
_MAX_COMPARED = 5000
"""The most names whose spelling is compared with the one that was asked for."""


def find(names: NameTable, asked: str) -> tuple[list[str], list[str]]:
    """Returns the names that are the one asked for, apart from case, spaces and @, and then some near ones."""
    wanted = loose_name(asked)
    if not wanted:
        return [], []
    known = text_column(names.text, names.bounds[: names.count + 1]).filter(~names.gone)
    loose = pc.replace_substring(pc.utf8_lower(pc.utf8_ltrim(known, "@#")), " ", "")
    containing = known.filter(pc.match_substring(loose, wanted))
    shortest = containing.take(pc.sort_indices(pc.utf8_length(containing))[:_MAX_COMPARED]).to_pylist()
    same = sorted((name for name in shortest if loose_name(name) == wanted), key=lambda name: name != asked)
    near = [name for name in shortest if name not in same][:_MAX_SUGGESTIONS]
    if not (same or near):
        shares_an_end = pc.or_(pc.starts_with(loose, wanted[:3]), pc.ends_with(loose, wanted[-3:]))
        compared = {loose_name(name): name for name in known.filter(shares_an_end)[:_MAX_COMPARED].to_pylist()}
        near = [compared[own] for own in get_close_matches(wanted, compared, _MAX_SUGGESTIONS, cutoff=0.7)]
    return same, near


def profile(stream: Stream, asked: str) -> View:
    """Raises `UnknownName` unless the name is an account's, or differs from only one in case, spaces and @."""
    names = stream.intake.names
    if _id_of(names, asked) == UNKNOWN:
        same, near = find(names, asked)
        if len(same) != 1:
            raise UnknownName("There is no such account in this stream.", same + near)
        asked = same[0]
    node = _id_of(names, asked)
    buffer = cast(EdgeBuffer, stream.detectors.buffer)
    oldest = buffer.oldest_index(stream.events)
    sources, targets, times = (buffer.get(name, oldest, stream.events) for name in ("first", "second", "times"))
    degrees = buffer.network.degrees[node : node + 1].sum(axis=0)
    is_timed = bool((times != NO_TIME).all())
    places = times if is_timed else np.arange(oldest, stream.events)
    bounds = np.unique(np.linspace(places.min(), places.max() + 1, _MAX_BINS + 1).astype(np.int64))
    sent, received = (np.histogram(places[ends == node], bounds)[0].tolist() for ends in (sources, targets))
    return {
        "stream": stream.name,
        "name": asked,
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


def _id_of(names: NameTable, name: str) -> int:
    return int(names.ids(text_buffers(pa.array([name], pa.string())), 0)[0])


def _partners(nodes: Ids, role: str, names: NameTable) -> list[View]:
    common = most_common(nodes, _MAX_PARTNERS) if len(nodes) else ()
    return [{"name": names[node], "role": role, "events": count} for node, count in common]
