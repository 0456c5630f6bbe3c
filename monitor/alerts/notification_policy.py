"""Decides which alerts notify people, and which revisions resolve their notifications."""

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
"""A row for each alert that notified people. `rarity` is in events, and `passing` means that the alert will end."""
_DEFAULT_MIN_RARITY_SECONDS = DAY_SECONDS
"""Without --notify-rarer-than, an alert of a signal whose alerts end must be rarer than this to notify people."""
_DEFAULT_MIN_RARITY_EVENTS = 100_000
"""The same threshold in events, for a stream without times."""
_MIN_ESCALATION_RATIO = 10
"""An incident notifies again when an alert is rarer by this factor.

By default, an alert also notifies if its rarity exceeds the stream's length by this factor, as in a young stream.
"""


class Notice(IntEnum):
    """The effect of a record on the sinks for people. The record store keeps the value in its column `opens`."""

    NONE = 0
    RAISE = 1
    RESOLVE = 2


def _is_rare_enough(alert: Alert, min_rarity: Span) -> bool:
    """Whether an alert is rare enough to notify people. `min_rarity` is --notify-rarer-than, and may be unset."""
    if not (rarity := alert.get("rarity")):
        return True
    if min_rarity.events is not None:
        return rarity["events"] > min_rarity.events
    if min_rarity.seconds and rarity["seconds"] is not None:
        return rarity["seconds"] > min_rarity.seconds
    if not signal_of(alert["signals"]).alerts_end:
        return alert["type"] == "changepoint"
    if rarity["events"] > _MIN_ESCALATION_RATIO * alert["detected_index"]:
        return True
    if rarity["seconds"] is None:
        return rarity["events"] > _DEFAULT_MIN_RARITY_EVENTS
    return rarity["seconds"] > _DEFAULT_MIN_RARITY_SECONDS


def decide(database: sqlite3.Connection, alert: Alert, min_rarity: Span) -> Notice:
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
    if over or not _is_rare_enough(alert, min_rarity) or already_notified:
        return Notice.NONE
    passing = signal_of(alert["signals"]).alerts_end
    database.execute("INSERT OR IGNORE INTO notices VALUES (?, ?, ?, ?, 0)", (alert["id"], incident, rarity, passing))
    return Notice.RAISE
