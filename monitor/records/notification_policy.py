"""Decides which warnings notify people, and which revisions resolve their notifications."""

import sqlite3
from collections.abc import Callable, Container
from enum import IntEnum

from shiftwatch.connectors.wire.records import Alert, is_warning
from shiftwatch.core.signals.registry import signal_of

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


Admit = Callable[[Alert, bool], bool]
"""Takes each new alert and whether it is news for people, and says whether they are to hear of it."""


def decide(database: sqlite3.Connection, alert: Alert, paged: Container[str], admit: Admit) -> Notice:
    """Decides and stores the notice for an alert. Call it once, in the transaction that adds the record.

    `paged` holds the incidents that are open at any pager. This store may no longer have their alerts, or never had.
    A warning that `admit` holds back does not count as told, so a later revision of it may notify.
    """
    incident = alert["incident"]
    (notified,) = database.execute("SELECT max(rarity) FROM notices WHERE incident = ?", (incident,)).fetchone()
    if alert["type"] == "revision" and alert.get("closes_incident"):
        return Notice.RESOLVE if notified is not None or incident in paged else Notice.NONE
    if not admit(alert, notifies(alert, notified)):
        return Notice.NONE
    row = (alert["id"], incident, rarity_of(alert), signal_of(alert["signals"]).alerts_end)
    database.execute("INSERT OR IGNORE INTO notices VALUES (?, ?, ?, ?, 0)", row)
    return Notice.RAISE


def notifies(alert: Alert, notified: float | None) -> bool:
    """Whether people are to hear of an alert. `notified` is the rarity of any that they have had in its incident."""
    is_over = alert["type"] == "revision" and (alert["withdrawn"] or alert.get("ended"))
    is_news = notified is None or rarity_of(alert) >= _MIN_ESCALATION_RATIO * notified
    return is_warning(alert) and is_news and not is_over


def rarity_of(alert: Alert) -> float:
    return alert["rarity"]["events"] if "rarity" in alert else 0
