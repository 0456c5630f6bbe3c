"""Finds out whether a shard would reject any events, without changing the shard. The Python API relies on this."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.wire.batch import (
    IngestResult,
    Reject,
    by_stream,
    count_names,
    is_plain,
    kind_codes,
    text_buffers,
)
from shiftwatch.core.event_kind import EDGES, KINDS, RACES, EventKind, kind_of
from shiftwatch.core.native.name_table import UNKNOWN, NameTable
from shiftwatch.core.signals.detector_set import MODEL_SPECS
from shiftwatch.monitor.engine import small_streams
from shiftwatch.monitor.engine.intake import too_many_names, too_many_streams, wrong_kind
from shiftwatch.monitor.engine.race_assembler import RaceAssembler
from shiftwatch.monitor.engine.room import MIN_IDLE_EVENTS
from shiftwatch.monitor.engine.router import Router
from shiftwatch.monitor.engine.stream_expiry import idlest_streams
from shiftwatch.monitor.state.serialization import pack, unpack


def room(router: Router, kind: EventKind) -> int:
    """Returns how many more events of this kind are sure to take no stream past its limit of names."""
    known = [own.names for stream in router.active.all.values() if kind_of((own := stream.outline).model) is kind]
    names = router.settings.name_limit(kind) - max([2 * MODEL_SPECS[kind.models[0]].silent, *known])
    # A --start-from snapshot may add names too.
    return names // 2 - max(map(len, router.start_from.values()), default=0) * (kind is EDGES)


def takes(router: Router, streams: list[str], kind: EventKind, reserved: int = 0) -> bool:
    """Whether these streams fit within --max-streams beside `reserved` other new ones, and all accept this kind."""
    known = router.numbers_of(streams)
    new = int((known == UNKNOWN).sum())
    if new and new + reserved > router.settings.max_streams - router.table.names.remembered:
        return False
    if model := router.settings.model:
        return kind_of(model) is kind
    return bool((router.table.streams["kind"][known[known != UNKNOWN]] == kind.code).all())


def refusals(router: Router, events: pa.RecordBatch) -> list[Reject]:
    """Returns the rejects that adding `events` would give. Of a stream's reasons, only the first may be reported."""
    kinds = [KINDS[code] for code in np.unique(kind_codes(events))]
    streams = events["stream"].dictionary.to_pylist()
    if not kinds:
        return []
    if len(kinds) == 1 and count_names(events) <= 2 * room(router, kinds[0]) and takes(router, streams, kinds[0]):
        return _race_rejects(router, events) if kinds == [RACES] else []
    rejects = _rejects_without_expiry(router, events)
    # Forgetting frees room, and a --start-from snapshot and line-ups take more. Only running on a copy shows how much.
    unused_snapshot = any(name in router.start_from and name not in router.active for name in streams)
    if unused_snapshot or _may_forget(router, events, rejects) or not is_plain(events).all():
        (copy := Router(router.settings, router.start_from)).load(unpack(pack(router.save())))
        return list(IngestResult.total(copy.add(events).receipts).rejects)
    return rejects


def _may_forget(router: Router, events: pa.RecordBatch, rejects: list[Reject]) -> bool:
    """Whether forgetting might let in some of the events that would otherwise be rejected."""
    reasons = {reject.reason for reject in rejects}
    if reasons and router.expiry:
        return True
    if "too_many_streams" in reasons:
        now = router.believed_times(events, router.watermark.front)[0]
        return len(events) > 1 or len(idlest_streams(router.table, router.events, now, 1)) > 0
    return bool(reasons & {"too_many_nodes", "too_many_teams"}) and router.events + len(events) > MIN_IDLE_EVENTS


def _race_rejects(router: Router, events: pa.RecordBatch) -> list[Reject]:
    """Returns the rows that contradict a race, or that come after it has been closed."""
    rejects = []
    for name, _, own in by_stream(events):
        races = name in router.active and router.active.use(name).races
        rejects += (races.trial() if races else RaceAssembler()).sort(own).rejects
    return rejects


def _rejects_without_expiry(router: Router, events: pa.RecordBatch) -> list[Reject]:
    """Returns the rejects, assuming that no stream or name expires during the batch."""
    settings, rejects, parts = router.settings, [], by_stream(events)
    free = settings.max_streams - router.table.names.remembered
    for (name, _, own), number in zip(parts, router.numbers_of([name for name, *_ in parts]).tolist(), strict=True):
        if number == UNKNOWN and (free := free - 1) < 0:
            rejects += too_many_streams(own, settings.max_streams)
            continue
        if number == UNKNOWN:
            model = settings.model_for(kind_codes(own[:1])[0])
        else:
            model = small_streams.model_of(router.table, number, settings)
        kind = kind_of(model)
        if (foreign := kind_codes(own) != kind.code).any():
            rejects += wrong_kind(own.filter(foreign), model)
        elif name in router.active or MODEL_SPECS[model].silent + len(own) > settings.name_limit(kind) // 2:
            stream = router.stream(name)
            over = _past_name_limit(stream.intake.names if stream else NameTable(), own, settings.name_limit(kind))
            rejects += too_many_names(over, model, settings.name_limit(kind))
    return sorted(rejects, key=lambda reject: (reject.place, reject.item))


def _past_name_limit(known: NameTable, events: pa.RecordBatch, limit: int) -> pa.RecordBatch:
    """Returns the events with a new name for which the table has no room."""
    interleaving = np.arange(2 * len(events)).reshape(2, -1).T.ravel()
    names = pa.concat_arrays([events["first"], events["second"]]).take(interleaving)
    new = np.flatnonzero(known.ids(text_buffers(names), 0) == UNKNOWN)
    # Codes go by order of appearance, as ids do.
    codes = pc.dictionary_encode(names.take(new)).indices.to_numpy()
    return events.take(np.unique(new[codes >= limit - known.remembered] // 2))
