"""Reports how much of each --max- limit is in use."""

from typing import NamedTuple

from shiftwatch.connectors import memory
from shiftwatch.core.event_kind import kind_of
from shiftwatch.monitor.runtime.service import Service

_REASONS = {
    "streams": "too_many_streams",
    "nodes": "too_many_nodes",
    "teams": "too_many_teams",
    "record-bytes": "too_large",
    "nesting": "too_deep",
    "name-length": "too_long",
    "requests": "too_many_requests",
}
"""By limit: the reason under which `IngestStats` notes input that the limit refused."""
_RECENT_REFUSAL_SECONDS = 900
"""How long a limit is reported as reached after it has refused input."""


class Limit(NamedTuple):
    """The use of one limit."""

    name: str
    """The name of the limit's option, without --max-."""
    used: float
    """The share in use, from 0 to 1. It is 1 for a quarter of an hour after the limit has refused input."""


def limits(service: Service) -> list[Limit]:
    settings, routers = service.settings, service.routers
    used = dict.fromkeys(_REASONS, 0.0)
    used["streams"] = max((router.table.names.remembered for router in routers), default=0) / settings.max_streams
    for outline in (stream.outline for router in routers for stream in list(router.active.all.values())):
        kind = kind_of(outline.model)
        used[kind.parties] = max(used[kind.parties], outline.names / settings.name_limit(kind))
    used["outbox"] = service.outbox.used
    used["memory"] = memory.used() / service.memory_limit
    used["history"] = max(
        service.kept_alerts / settings.max_history, service.record_store.size / settings.max_history_bytes
    )
    used |= {name: 1.0 for name, reason in _REASONS.items() if service.stats.since(reason) < _RECENT_REFUSAL_SECONDS}
    return [Limit(name, min(part, 1.0)) for name, part in used.items()]
