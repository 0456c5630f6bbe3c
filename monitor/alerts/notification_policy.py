"""Decides which warnings notify people, and which revisions resolve their notifications."""

import sqlite3
from enum import IntEnum

from shiftwatch.connectors.wire.records import Alert, is_warning
from shiftwatch.core.detectors.registry import signal_of

TABLES = """
CREATE TABLE IF NOT EXISTS notices (id TEXT PRIMARY KEY, incident TEXT, rarity REAL, passing INTEGER, closed INTEGER);
CREATE INDEX IF NOT EXISTS by_incident ON notices (incident);
"""
"""A row for each alert that notified people. `rarity` is in events, and `passing` means that the alert will end."""
_MIN_ESCALATION_RATIO = 10
"""An incident notifies again when an alert is rarer by this factor."""


class Notice(IntEnum):
    """The effect of a record on the sinks for people. The record store keeps the value in its column `opens`."""

    NONE = 0
    RAISE = 1
    RESOLVE = 2


def decide(database: sqlite3.Connection, alert: Alert) -> Notice:
    """Decides and stores the notice for an alert. Call it once, in the transaction that adds the record."""
    incident, rarity = alert["incident"], alert["rarity"]["events"] if "rarity" in alert else 0
    (notified,) = database.execute("SELECT max(rarity) FROM notices WHERE incident = ?", (incident,)).fetchone()
    if alert["type"] == "revision" and alert.get("closes_incident"):
        database.execute("UPDATE notices SET closed = 1 WHERE incident = ?", (incident,))
        # If the alert is not in this store, another worker raised it, and may have paged.
        here = database.execute("SELECT 1 FROM records WHERE id = ?", (alert["revises"],)).fetchone()
        return Notice.NONE if notified is None and here else Notice.RESOLVE
    over = alert["type"] == "revision" and (alert["withdrawn"] or alert.get("ended"))
    already_notified = notified is not None and rarity < _MIN_ESCALATION_RATIO * notified
    if over or not is_warning(alert) or already_notified:
        return Notice.NONE
    passing = signal_of(alert["signals"]).alerts_end
    database.execute("INSERT OR IGNORE INTO notices VALUES (?, ?, ?, ?, 0)", (alert["id"], incident, rarity, passing))
    return Notice.RAISE
