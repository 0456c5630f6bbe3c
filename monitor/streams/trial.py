"""Whether a shard would refuse any of some events, found without changing it."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.wire.batch import EDGE, Receipt, Reject, by_stream, numbers, text_buffers
from shiftwatch.core.names import UNKNOWN, NameTable
from shiftwatch.core.watchers import LINEUPS
from shiftwatch.monitor.state.packing import pack, unpack
from shiftwatch.monitor.streams import small
from shiftwatch.monitor.streams.intake import too_many_names, too_many_streams, wrong_kind
from shiftwatch.monitor.streams.kinds import EDGES, MATCHES, kind_of, model_for
from shiftwatch.monitor.streams.router import Router


def room(router: Router, edges: bool) -> int:
    """How many more events of this kind are sure to take no stream past its limit of names."""
    kind = EDGES if edges else MATCHES
    known = [stream.intake.names.remembered for stream in router.awake.values() if stream.kind is kind]
    names = kind.name_limit(router.settings) - max([2 * LINEUPS[kind.model].silent, *known])
    # A snapshot may bring any number.
    return names // 2 - max(map(len, router.snapshots.values()), default=0) * edges


def takes(router: Router, streams: list[str], edges: bool, unborn: int = 0) -> bool:
    """Whether there is room for these streams, beside `unborn` new ones, and none of them is of the other kind."""
    known = router.numbers_of(streams)
    new = int((known == UNKNOWN).sum())
    if new and new + unborn > router.settings.max_streams - router.roster.names.remembered:
        return False
    if model := router.settings.model:
        return (kind_of(model) is EDGES) == edges
    return bool((router.roster.streams["edges"][known[known != UNKNOWN]] == edges).all())


def refusals(router: Router, events: pa.RecordBatch) -> list[Reject]:
    """The events that would be refused; or of a stream's refusals for different reasons, those for the first."""
    kinds = np.unique(numbers(events, "outcome") == EDGE).tolist()
    streams = events["stream"].dictionary.to_pylist()
    if not kinds or (len(kinds) == 1 and len(events) <= room(router, kinds[0]) and takes(router, streams, kinds[0])):
        return []
    rejects = _against_limits(router, events)
    # What is forgotten on the way makes room, and a stream's snapshot takes some. Only running the events shows that.
    unborn_snapshot = any(name in router.snapshots and name not in router.awake for name in streams)
    if unborn_snapshot or (rejects and router.clock):
        (copy := Router(router.settings, router.snapshots)).load(unpack(pack(router.save())))
        return list(Receipt.total(copy.add(events).receipts).rejects)
    return rejects


def _against_limits(router: Router, events: pa.RecordBatch) -> list[Reject]:
    """The refusals if nothing is forgotten meanwhile."""
    settings, rejects, parts = router.settings, [], by_stream(events)
    free = settings.max_streams - router.roster.names.remembered
    for (name, _, own), number in zip(parts, router.numbers_of([name for name, *_ in parts]).tolist(), strict=True):
        if number == UNKNOWN and (free := free - 1) < 0:
            rejects += too_many_streams(own, settings.max_streams)
            continue
        model = model_for(own, settings) if number == UNKNOWN else small.model_of(router.roster, number, settings)
        kind = kind_of(model)
        if (foreign := (numbers(own, "outcome") == EDGE) != (kind is EDGES)).any():
            rejects += wrong_kind(own.filter(foreign), model)
        elif name in router.awake or LINEUPS[model].silent + len(own) > kind.name_limit(settings) // 2:
            stream = router.stream(name)
            over = _past_name_limit(stream.intake.names if stream else NameTable(), own, kind.name_limit(settings))
            rejects += too_many_names(over, model, kind.name_limit(settings))
    return sorted(rejects, key=lambda reject: (reject.place, reject.item))


def _past_name_limit(known: NameTable, events: pa.RecordBatch, limit: int) -> pa.RecordBatch:
    turns = np.arange(2 * len(events)).reshape(2, -1).T.ravel()
    names = pa.concat_arrays([events["first"], events["second"]]).take(turns)
    new = np.flatnonzero(known.ids(text_buffers(names), 0) == UNKNOWN)
    # Codes go by order of appearance, as ids do.
    codes = pc.dictionary_encode(names.take(new)).indices.to_numpy()
    return events.take(np.unique(new[codes >= limit - known.remembered] // 2))
