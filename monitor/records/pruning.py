"""Keeps the record store within its limits."""

from shiftwatch.monitor.records.record_store import SIZE_SQL, RecordStore

_DELETE_LONE_EVENTS_SQL = "DELETE FROM events WHERE NOT EXISTS (SELECT 1 FROM records WHERE id = alert)"
_SIZE_WITH_EVENTS_SQL = f"{SIZE_SQL} + (SELECT total(length(part)) FROM events WHERE alert = id)"
_PRUNED_SHARE = 0.9
"""A store that is over its limit in bytes is cut down to this share of it, so that it is not pruned again at once."""
_MIN_EVENTS_SHARE = 0.05
"""The newest events behind alerts may keep this share of that limit, however many alerts there are."""


def prune(store: RecordStore, keep: int, max_bytes: int) -> int:
    """Deletes old records that no sink waits for. Returns how many alerts and closed segments are left.

    The newest `keep` of those are kept, and separately the newest `keep` others, so routine records displace none.
    Likewise, over `max_bytes` the others go first, and then the events behind the older alerts.
    """
    store.erase_dead_letters()
    oldest = "SELECT number FROM records WHERE lasting = ?1 ORDER BY number DESC LIMIT 1 OFFSET ?2"
    for lasting in (0, 1):
        store.execute(
            f"DELETE FROM records WHERE lasting = ?1 AND number <= ({oldest}) AND NOT ({store.awaited_sql()})",
            lasting,
            keep,
        )
    store.execute(_DELETE_LONE_EVENTS_SQL)
    if store.size > max_bytes:
        for lasting in (0, 1):
            if lasting:
                _delete_oldest_events(store, store.size - _PRUNED_SHARE * max_bytes, _MIN_EVENTS_SHARE * max_bytes)
            # A row takes more room than its text, so half of the excess goes at a time.
            while _delete_oldest(store, lasting, (store.size - _PRUNED_SHARE * max_bytes) / 2):
                store.execute(_DELETE_LONE_EVENTS_SQL)
    store.execute("DELETE FROM notices WHERE id NOT IN (SELECT id FROM records)")
    return int(store.execute("SELECT count(*) FROM records WHERE lasting = 1")[0][0])


def _delete_oldest(store: RecordStore, lasting: int, excess_bytes: float) -> bool:
    """Deletes records that no sink waits for, with this much text. Returns whether there were any."""
    rows = f"FROM records WHERE lasting = ?1 AND NOT ({store.awaited_sql()})"
    through = 0
    with store.transaction() as database:
        query = f"SELECT number, {_SIZE_WITH_EVENTS_SQL} {rows} ORDER BY 1"
        for number, length in database.execute(query, (lasting,)):
            if excess_bytes <= 0:
                break
            through = number
            excess_bytes -= length
        database.execute(f"DELETE {rows} AND number <= ?2", (lasting, through))
    return through > 0


def _delete_oldest_events(store: RecordStore, excess_bytes: float, kept_bytes: float) -> None:
    with store.transaction() as database:
        parts = database.execute("SELECT rowid, length(part) FROM events ORDER BY 1").fetchall()
        excess_bytes = min(excess_bytes, sum(length for _, length in parts) - kept_bytes)
        for row, length in parts:
            if excess_bytes <= 0:
                break
            database.execute("DELETE FROM events WHERE rowid = ?", (row,))
            excess_bytes -= length
