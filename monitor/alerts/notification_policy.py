"""Which alerts disturb people, and which revisions tell their pagers that an incident is over."""

import sqlite3
from enum import IntEnum

from shiftwatch.connectors.wire.records import Alert
from shiftwatch.core.detectors.registry import signal_of
from shiftwatch.core.span import Span
from shiftwatch.core.units import DAY_SECONDS

TABLES = """
CREATE TABLE IF NOT EXISTS notices (id TEXT PRIMARY KEY, incident TEXT, rarity REAL, passing INTEGER, closed INTEGER);
CREATE INDEX IF NOT EXISTS by_incident ON notices (incident);
"""
# Unless the user says otherwise, something that passes must be rarer than a day, or than so many events without times.
_USUAL_SECONDS, _USUAL_EVENTS = DAY_SECONDS, 100_000
# People hear of an incident again when it is this many times rarer. So much past a young stream's age is news too.
_RARER = 10


class Notice(IntEnum):
    """As the history stores it."""

    NONE = 0
    RAISE = 1
    RESOLVE = 2


def _clears(alert: Alert, bar: Span) -> bool:
    """`bar` is --notify-rarer-than, in one unit or the other, or in neither."""
    if not (rarity := alert.get("rarity")):
        return True
    if bar.events is not None:
        return rarity["events"] > bar.events
    if bar.seconds and rarity["seconds"] is not None:
        return rarity["seconds"] > bar.seconds
    if not signal_of(alert["signals"]).alerts_end:
        return alert["type"] == "changepoint"
    if rarity["events"] > _RARER * alert["detected_index"]:
        return True
    return rarity["events"] > _USUAL_EVENTS if rarity["seconds"] is None else rarity["seconds"] > _USUAL_SECONDS


def decide(database: sqlite3.Connection, alert: Alert, bar: Span) -> Notice:
    """For a record that is new to the history, within the transaction that adds it."""
    incident, rarity = alert["incident"], alert["rarity"]["events"] if "rarity" in alert else 0
    (told,) = database.execute("SELECT max(rarity) FROM notices WHERE incident = ?", (incident,)).fetchone()
    if alert["type"] == "revision" and alert.get("closes_incident"):
        database.execute("UPDATE notices SET closed = 1 WHERE incident = ?", (incident,))
        # If the alert is not here, another worker raised it, and may have paged.
        here = database.execute("SELECT 1 FROM records WHERE id = ?", (alert["revises"],)).fetchone()
        return Notice.NONE if told is None and here else Notice.RESOLVE
    over = alert["type"] == "revision" and (alert["withdrawn"] or alert.get("ended"))
    if over or not _clears(alert, bar) or (told is not None and rarity < _RARER * told):
        return Notice.NONE
    passing = signal_of(alert["signals"]).alerts_end
    database.execute("INSERT OR IGNORE INTO notices VALUES (?, ?, ?, ?, 0)", (alert["id"], incident, rarity, passing))
    return Notice.RAISE
