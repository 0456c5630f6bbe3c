"""The record store: every published record, in SQLite. It also backs the outbox, with a cursor for each sink."""

import json
import logging
import os
import secrets
import sqlite3
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, Literal

from shiftwatch.connectors.errors import RunError
from shiftwatch.connectors.sinks.sink import Entry
from shiftwatch.connectors.wire.records import Alert, is_warning, parse_head
from shiftwatch.core.detectors.registry import signal_of
from shiftwatch.core.units import DAY_SECONDS
from shiftwatch.monitor.alerts import notification_policy
from shiftwatch.monitor.alerts.alert_filter import AlertFilter
from shiftwatch.monitor.state.migrations import migrate_history
from shiftwatch.monitor.state.serialization import FORMAT, newer_format

log = logging.getLogger(__name__)

Channel = Literal["records", "incidents", "rejects"]
_CHANNELS = {"records": "type != 'reject'", "incidents": "opens", "rejects": "type = 'reject'"}
_IS_ALERT_SQL = "type IN ('changepoint', 'revision')"
_FIND_NOTICE_SQL = "SELECT opens, published FROM records WHERE id = ?"
_FIND_WARNING_SQL = (
    "SELECT 1 FROM records WHERE (id = ?1 OR revises = ?1) AND json_extract(line, '$.severity') = 'warning'"
)
_INTO_RECORDS_SQL = "INTO records VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)"
_MAX_READ_BYTES = 2**22
"""A read for a sink stops after the record that takes it past this size."""
_MAX_ALERTS_PER_QUERY = 2000
"""Alerts that a search scans while it holds the lock, so that a long search does not delay delivery."""
_MAX_FIRING_SECONDS = DAY_SECONDS
"""How long an alert that awaits its end keeps firing. The end may have gone to another worker."""
_TABLES = f"""
CREATE TABLE IF NOT EXISTS records (
    number INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT UNIQUE, type TEXT, stream TEXT,
    opens INTEGER, lasting INTEGER, revises TEXT, published REAL, line TEXT
);
CREATE INDEX IF NOT EXISTS by_stream ON records (stream, type, lasting);
CREATE INDEX IF NOT EXISTS by_life ON records (lasting);
CREATE INDEX IF NOT EXISTS alerts ON records (number) WHERE {_IS_ALERT_SQL};
CREATE INDEX IF NOT EXISTS by_revised ON records (revises) WHERE revises IS NOT NULL;
CREATE TABLE IF NOT EXISTS cursors (sink TEXT PRIMARY KEY, number INTEGER);
CREATE TABLE IF NOT EXISTS identity (name TEXT);
"""
"""In `records`, `opens` holds the record's `Notice`, and `lasting` marks alerts and closed segments."""


class RecordStore:
    """The published records, numbered in order. Any thread may use the store.

    Without a path, the store is a temporary file that SQLite removes.
    """

    def __init__(self, path: Path | None) -> None:
        self.path, self._lock = path, threading.Lock()
        self.raised = Counter[tuple[str, str]]()
        """The alerts added since the start, by kind and severity. One that a revision makes a warning counts again."""
        with self._guard():
            self._db = sqlite3.connect(path or _temporary(), check_same_thread=False)
            self._db.create_function("folded", 1, str.casefold, deterministic=True)
            self._db.create_function("signal_of", 1, lambda text: signal_of(json.loads(text)).name)
            if (found := self._db.execute("PRAGMA user_version").fetchone()[0]) > FORMAT:
                raise newer_format(path, found)
            self._db.executescript(f"PRAGMA journal_mode = WAL; PRAGMA synchronous = {'FULL' if path else 'OFF'};")
            self._db.executescript(_TABLES + notification_policy.TABLES)
            with self._db:
                migrate_history(self._db, found)
        self._execute("INSERT INTO identity SELECT ? WHERE NOT EXISTS (SELECT 1 FROM identity)", secrets.token_hex(8))
        self.identity: str = self._execute("SELECT name FROM identity")[0][0]
        self.last: int = self._execute("SELECT coalesce(max(seq), 0) FROM sqlite_sequence")[0][0]

    def mark_current(self) -> None:
        """Marks the store with the current format, so older versions refuse it. Merely opening a store does not."""
        self._execute(f"PRAGMA user_version = {FORMAT}")

    def close(self) -> None:
        with self._guard():
            self._db.close()

    def add(self, lines: Sequence[str]) -> None:
        """Adds records, and decides which notify people. A record whose id is already stored is ignored."""
        now = time.time()
        with self._guard(), self._db:
            for line in lines:
                self._insert(parse_head(line), line, now)
            last = self._db.execute("SELECT coalesce(max(number), 0) FROM records").fetchone()[0]
        self.last = max(self.last, last)

    def append(self, records: Sequence[tuple[Any, str]], announced: int) -> list[int]:
        """Like `add`, for parsed records with their lines. One that is already stored moves to the end.

        People have heard of the first `announced` from another worker, so those do not count as firing here. Returns
        the records' numbers.
        """
        now, numbers = time.time(), []
        with self._guard(), self._db:
            for k, (record, line) in enumerate(records):
                if known := self._db.execute(_FIND_NOTICE_SQL, (record["id"],)).fetchone():
                    self._db.execute("DELETE FROM records WHERE id = ?", (record["id"],))
                    self._db.execute(f"INSERT {_INTO_RECORDS_SQL}", _row(None, record, known[0], known[1], line))
                else:
                    self._insert(record, line, now if k >= announced else 0)
                numbers.append(self._db.execute("SELECT last_insert_rowid()").fetchone()[0])
        self.last = max([self.last, *numbers])
        return numbers

    def number_of(self, identifier: str) -> int | None:
        return next((row[0] for row in self._execute("SELECT number FROM records WHERE id = ?", identifier)), None)

    def mirror(self, entries: Sequence[Entry], replacing: bool) -> None:
        """Copies in records that are already numbered. This is for a store that pages read and no sink follows."""
        rows = [
            _row(entry.number, parse_head(entry.line), notification_policy.Notice.NONE, time.time(), entry.line)
            for entry in entries
        ]
        with self._guard(), self._db:
            self._db.executemany(f"INSERT OR {'REPLACE' if replacing else 'IGNORE'} {_INTO_RECORDS_SQL}", rows)

    def prune(self, keep: int, delivered: int) -> int:
        """Deletes old records up to the number `delivered`. Returns how many alerts and closed segments are left.

        The newest `keep` of those are kept, and separately the newest `keep` others, so routine records displace none.
        """
        oldest = "SELECT number FROM records WHERE lasting = ?1 ORDER BY number DESC LIMIT 1 OFFSET ?2"
        for lasting in (0, 1):
            self._execute(
                f"DELETE FROM records WHERE lasting = ?1 AND number <= min(({oldest}), ?3)", lasting, keep, delivered
            )
        self._execute("DELETE FROM notices WHERE id NOT IN (SELECT id FROM records)")
        return int(self._execute("SELECT count(*) FROM records WHERE lasting = 1")[0][0])

    def cursor(self, sink: str) -> int:
        """Returns the number of the last record delivered to a sink. A new sink starts with the next record."""
        self._execute("INSERT OR IGNORE INTO cursors VALUES (?, ?)", sink, self.last)
        return int(self._execute("SELECT number FROM cursors WHERE sink = ?", sink)[0][0])

    def move(self, sink: str, number: int) -> None:
        """Stores a sink's cursor."""
        self._execute("UPDATE cursors SET number = ? WHERE sink = ?", number, sink)

    def after(self, number: int, channel: Channel, most: int) -> list[Entry]:
        """Returns up to `most` of a channel's records that follow the record `number`."""
        query = f"SELECT number, line FROM records WHERE number > ? AND {_CHANNELS[channel]} ORDER BY number LIMIT ?"
        entries, size = [], 0
        with self._guard():
            for row in self._db.execute(query, (number, most)):
                entries.append(Entry(*row))
                if (size := size + len(row[1])) > _MAX_READ_BYTES:
                    break
        return entries

    def waiting(self, number: int, channel: Channel) -> int:
        """Counts a channel's records that follow the record `number`."""
        query = f"SELECT count(*) FROM records WHERE number > ? AND {_CHANNELS[channel]}"
        return int(self._execute(query, number)[0][0])

    def firing(self, moment: float, through: int) -> list[Entry]:
        """Returns the notified alerts of open incidents, up to the record number `through`.

        These are each stream's latest alert since the clock time `moment`, and the recent alerts that await their end.
        """
        live = "FROM notices JOIN records USING (id) WHERE NOT closed AND number <= ?1"
        latest = f"SELECT max(number) {live} AND published > ?2 GROUP BY stream"
        query = f"SELECT number, line {live} AND (number IN ({latest}) OR passing AND published > ?3) ORDER BY 1"
        return [Entry(*row) for row in self._execute(query, through, moment, moment - _MAX_FIRING_SECONDS)]

    def last_notices(self) -> dict[str, float]:
        """Returns, by stream, the clock time of the last alert that notified people."""
        return dict(self._execute("SELECT stream, max(published) FROM notices JOIN records USING (id) GROUP BY stream"))

    def alerts(self, wanted: AlertFilter, before: int | None, most: int) -> list[Entry]:
        """Returns up to `most` matching alerts numbered below `before`, newest first."""
        condition, values = wanted.condition()
        found, end, own = list[Entry](), before or 2**62, "" if wanted.stream is None else "AND stream = ?2"
        bound = f"SELECT number FROM records WHERE {_IS_ALERT_SQL} AND number < ?1 {own}"
        bound += f" ORDER BY 1 DESC LIMIT 1 OFFSET {_MAX_ALERTS_PER_QUERY}"
        query = f"SELECT number, line FROM records WHERE {_IS_ALERT_SQL} AND number >= ? AND number < ?"
        query += f" AND {condition} ORDER BY 1 DESC LIMIT ?"
        while end and len(found) < most:
            start = next(iter(self._execute(bound, end, *[wanted.stream] * bool(own))), (0,))[0]
            found += [Entry(*row) for row in self._execute(query, start, end, *values, most - len(found))]
            end = start
        return found

    def alert(self, identifier: str) -> list[Entry]:
        """The changepoint that an alert's id belongs to, and its revisions."""
        own = "(SELECT coalesce(revises, id) FROM records WHERE id = ?1)"
        query = f"SELECT number, line FROM records WHERE id = {own} AND {_IS_ALERT_SQL}"
        query += f" UNION SELECT number, line FROM records WHERE revises = {own} ORDER BY 1"
        return [Entry(*row) for row in self._execute(query, identifier)]

    def closed_segments(self, stream: str, most: int) -> list[Entry]:
        """Returns a stream's latest `most` closed segments, oldest first."""
        query = "SELECT number, line FROM records WHERE stream = ? AND type = 'segment' AND lasting"
        return [Entry(*row) for row in self._execute(f"{query} ORDER BY 1 DESC LIMIT ?", stream, most)][::-1]

    def samples(self, stream: str, most: int) -> list[Entry]:
        """Segment records spread evenly over the stream's history."""
        query = "SELECT number FROM records WHERE stream = ? AND type = 'segment' ORDER BY 1"
        numbers = [row[0] for row in self._execute(query, stream)]
        chosen = json.dumps(numbers[::-1][:: len(numbers) // most + 1])
        query = "SELECT number, line FROM records WHERE number IN (SELECT value FROM json_each(?)) ORDER BY 1"
        return [Entry(*row) for row in self._execute(query, chosen)]

    def _insert(self, record: Any, line: str, published: float) -> None:
        notice = notification_policy.Notice.NONE
        if "incident" in record and not self._db.execute(_FIND_NOTICE_SQL, (record["id"],)).fetchone():
            notice = notification_policy.decide(self._db, record)
            self._count(record)
        self._db.execute(f"INSERT OR IGNORE {_INTO_RECORDS_SQL}", _row(None, record, notice, published, line))

    def _count(self, alert: Alert) -> None:
        if alert["type"] == "revision":
            over = alert["withdrawn"] or alert.get("ended")
            if over or not is_warning(alert) or self._db.execute(_FIND_WARNING_SQL, (alert["revises"],)).fetchone():
                return
        if "kind" in alert:
            self.raised[alert["kind"], alert["severity"]] += 1

    def _execute(self, query: str, *values: object) -> list[Any]:
        with self._guard(), self._db:
            return self._db.execute(query, values).fetchall()

    def _advice(self, error: sqlite3.OperationalError) -> str:
        if "full" in str(error):
            return "free some space"
        return "is its folder writable, with space left?" if self.path else "set TMPDIR to a writable folder"

    @contextmanager
    def _guard(self) -> Iterator[None]:
        """Holds the lock, and turns SQLite's errors into messages for the user."""
        with self._lock:
            try:
                yield
            except sqlite3.OperationalError as error:
                raise RunError(f"cannot use {self.path or 'the outbox'}: {error}; {self._advice(error)}") from None
            except sqlite3.DatabaseError as error:
                remedy = "restore it, or move it away to go on without the history and the undelivered records"
                raise RunError(f"{self.path} is damaged ({error}); {remedy}") from None


@cache
def _temporary() -> str:
    """SQLite's name for a temporary database: a file if a folder for one is writable, and otherwise memory."""
    folders = (*map(os.environ.get, ("SQLITE_TMPDIR", "TMPDIR")), "/var/tmp", "/usr/tmp", "/tmp", ".")
    if any(folder and os.access(folder, os.W_OK | os.X_OK) for folder in folders):
        return ""
    log.warning("No temporary folder is writable, so the history is kept in memory. TMPDIR can name one.")
    return ":memory:"


def _row(number: int | None, record: Any, notice: int, now: float, line: str) -> tuple[object, ...]:
    lasting = record.get("closed", record["type"] != "reject")
    return number, record["id"], record["type"], record.get("stream"), notice, lasting, record.get("revises"), now, line
