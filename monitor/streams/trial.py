"""Whether a shard would refuse any of some events, found without changing it."""

import numpy as np
import pyarrow as pa

from shiftwatch.connectors.wire.batch import EDGE, Receipt, Reject, numbers
from shiftwatch.core.names import UNKNOWN
from shiftwatch.core.watchers import LINEUPS
from shiftwatch.monitor.state.packing import pack, unpack
from shiftwatch.monitor.streams.kinds import EDGES, MATCHES, kind_of
from shiftwatch.monitor.streams.router import Router


def room(router: Router, edges: bool) -> int:
    """So many more events of this kind are sure to pass no limit."""
    settings, kind = router.settings, EDGES if edges else MATCHES
    known = [stream.intake.names.remembered for stream in router.awake.values() if stream.kind is kind]
    names = kind.name_limit(settings) - max([2 * LINEUPS[kind.model].silent, *known])
    # A snapshot may bring any number.
    names -= 2 * max(map(len, router.snapshots.values()), default=0) * edges
    return min(settings.max_streams - router.roster.names.remembered, names // 2)


def takes(router: Router, streams: list[str], edges: bool) -> bool:
    """Whether none of these streams is of the other kind."""
    if model := router.settings.model:
        return (kind_of(model) is EDGES) == edges
    known = router.numbers_of(streams)
    return bool((router.roster.streams["edges"][known[known != UNKNOWN]] == edges).all())


def refusals(router: Router, events: pa.RecordBatch) -> list[Reject]:
    """Where it is not plain that there are none, a copy is given the events."""
    kinds = np.unique(numbers(events, "outcome") == EDGE).tolist()
    streams = events["stream"].dictionary.to_pylist()
    if not kinds or (len(kinds) == 1 and len(events) <= room(router, kinds[0]) and takes(router, streams, kinds[0])):
        return []
    (copy := Router(router.settings, router.snapshots)).load(unpack(pack(router.save())))
    return list(Receipt.total(copy.add(events, limited=True).receipts).rejects)
