"""Stores how far delivery to each sink has got, in the record store's database."""

import json
import time
from collections.abc import Container, Mapping
from typing import NamedTuple

from shiftwatch.core.units import DAY_SECONDS
from shiftwatch.monitor.notify.open_incidents import OpenIncidents
from shiftwatch.monitor.notify.sink_succession import SinkTraits, predecessors, shares_incidents
from shiftwatch.monitor.records.record_store import RecordStore
from shiftwatch.monitor.state.migrations.bare_cursors import describe_bare_cursors

MAX_WAIT_SECONDS = 7 * DAY_SECONDS
"""How long records wait for a sink that takes nothing, or for the successor of a sink that was dropped."""
_TABLES = (
    "CREATE TABLE IF NOT EXISTS cursors (sink TEXT PRIMARY KEY, number INTEGER)",
    "CREATE TABLE IF NOT EXISTS sinks (sink TEXT PRIMARY KEY, traits TEXT, incidents TEXT, replaceable_until REAL)",
)
"""`replaceable_until` is null for the sinks of the last run, and 0 for one that was owed nothing when dropped."""


class _Stored(NamedTuple):
    cursor: int
    traits: SinkTraits
    incidents: OpenIncidents
    replaceable_until: float | None


class SinkStore:
    """By a sink's key: the number of the last record that it has had, and its open incidents."""

    def __init__(self, record_store: RecordStore) -> None:
        self._record_store = record_store
        self.first_cursors: dict[str, int] = {}
        """Where each sink stood at the start of this run."""
        self.incidents: dict[str, OpenIncidents] = {}
        self.dropped: list[tuple[SinkTraits, int]] = []
        """The last run's sinks that nothing replaces and for which alerts wait, each with the number of those."""

    def resume(self, sinks: Mapping[str, SinkTraits], pagers: Container[str]) -> None:
        """Stores this run's sinks, each in place of the one that it replaces. Any other starts with the next record."""
        stored = self._load()
        last_run = {key: own.traits for key, own in stored.items() if own.replaceable_until is None}
        returning = {key: own.traits for key, own in stored.items() if key in sinks and _catches_up(own)}
        inherited = predecessors(last_run | returning, sinks)
        for key, traits in sinks.items():
            waiting = {old: own.traits for old, own in stored.items() if _awaits_successor(own, traits)}
            unclaimed = {old: waiting[old] for old in waiting.keys() - inherited.values()}
            inherited = predecessors(unclaimed, {key: traits}) | inherited
        for key in last_run.keys() - inherited.values():
            self._drop(key, stored[key])
        with self._record_store.transaction() as database:
            for key, traits in sinks.items():
                old = stored[inherited[key]] if key in inherited else _Stored(self._record_store.last, traits, {}, None)
                self.first_cursors[key] = old.cursor
                self.incidents[key] = old.incidents if key in pagers and shares_incidents(traits, old.traits) else {}
                for table in ("cursors", "sinks"):
                    database.execute(f"DELETE FROM {table} WHERE sink IN (?, ?)", (key, inherited.get(key)))
                database.execute("INSERT INTO cursors VALUES (?, ?)", (key, old.cursor))
                row = (key, json.dumps(traits), json.dumps(self.incidents[key]))
                database.execute("INSERT INTO sinks VALUES (?, ?, ?, NULL)", row)

    def save(self, key: str, cursor: int, incidents: OpenIncidents) -> None:
        with self._record_store.transaction() as database:
            database.execute("UPDATE cursors SET number = ? WHERE sink = ?", (cursor, key))
            if incidents is not self.incidents[key]:
                database.execute("UPDATE sinks SET incidents = ? WHERE sink = ?", (json.dumps(incidents), key))
        self.incidents[key] = incidents

    def _load(self) -> dict[str, _Stored]:
        query = "SELECT sink, number, traits, incidents, replaceable_until FROM cursors JOIN sinks USING (sink)"
        with self._record_store.transaction() as database:
            for table in _TABLES:
                database.execute(table)
            describe_bare_cursors(database)
            return {
                key: _Stored(cursor, json.loads(traits), json.loads(incidents), until)
                for key, cursor, traits, incidents, until in database.execute(query)
            }

    def _drop(self, key: str, sink: _Stored) -> None:
        alerts = self._record_store.count_alerts(sink.cursor, sink.traits["channel"] or "incidents")
        # A sink of unknown kind is from an earlier format, and may have been dropped long before the last run.
        is_known = sink.traits["kind"] is not None
        if alerts and is_known:
            self.dropped.append((sink.traits, alerts))
        with self._record_store.transaction() as database:
            until = time.time() + MAX_WAIT_SECONDS * is_known if alerts or sink.incidents else 0
            database.execute("UPDATE sinks SET replaceable_until = ? WHERE sink = ?", (until, key))


def _catches_up(sink: _Stored) -> bool:
    """Whether a sink that returns gets what it has missed. People do not, unless something was owed to them."""
    return sink.replaceable_until != 0 or sink.traits["channel"] != "incidents"


def _awaits_successor(sink: _Stored, new: SinkTraits) -> bool:
    """Whether an earlier run dropped this sink while alerts or endings were owed to it, and `new` is of its kind."""
    return (sink.replaceable_until or 0) > time.time() and shares_incidents(new, sink.traits)
