"""Stores the events behind alerts in the record store's database. They are deleted with their alert."""

from collections.abc import Mapping

from shiftwatch.connectors.wire.records import encode
from shiftwatch.monitor.records.alert_filter import AlertFilter
from shiftwatch.monitor.records.record_store import RecordStore

_MAX_ALERTS_OF_ACCOUNT = 200
_IS_PARTY_SQL = (
    "SELECT DISTINCT alert FROM events JOIN records ON records.id = alert WHERE stream = ?1 AND instr(part, ?2)"
    " AND (?3 IN (SELECT value FROM json_each(part, '$.first'))"
    " OR ?3 IN (SELECT value FROM json_each(part, '$.second')))"
    " ORDER BY number DESC LIMIT ?4"
)


def store_parts(store: RecordStore, parts: Mapping[str, str]) -> None:
    if parts:
        with store.transaction() as database:
            rows = ((key, key.partition("/")[0], part) for key, part in parts.items())
            database.executemany("REPLACE INTO events VALUES (?, ?, ?)", rows)


def stored_parts(store: RecordStore, alert_id: str) -> list[str]:
    with store.transaction() as database:
        return [part for (part,) in database.execute("SELECT part FROM events WHERE alert = ?", (alert_id,))]


def alerts_with(store: RecordStore, stream: str, name: str) -> list[str]:
    """The ids of the latest alerts that name an account, or that have it among their events."""
    wanted = AlertFilter(stream=stream, name=name, whole_name=True, raised=True)
    named = [entry.record["id"] for entry in store.alerts(wanted, None, _MAX_ALERTS_OF_ACCOUNT)]
    with store.transaction() as database:
        taking_part = database.execute(_IS_PARTY_SQL, (stream, encode(name), name, _MAX_ALERTS_OF_ACCOUNT)).fetchall()
    return list(dict.fromkeys([*named, *(alert for (alert,) in taking_part)]))
