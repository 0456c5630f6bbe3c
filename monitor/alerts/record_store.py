"""Every published record, in SQLite. It is the outbox too: each sink has a cursor into it."""

import json
import secrets
import sqlite3
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

from shiftwatch.connectors.errors import RunError
from shiftwatch.connectors.sinks.sink import Entry
from shiftwatch.connectors.wire.records import head_of
from shiftwatch.core.detectors.registry import signal_of
from shiftwatch.core.span import Span
from shiftwatch.core.units import DAY_SECONDS
from shiftwatch.monitor.alerts import notification_policy
from shiftwatch.monitor.alerts.alert_filter import AlertFilter
from shiftwatch.monitor.state.migrations import migrate_history
from shiftwatch.monitor.state.serialization import FORMAT, newer_format

Channel = Literal["records", "incidents", "rejects"]
_CHANNELS = {"records": "type != 'reject'", "incidents": "opens", "rejects": "type = 'reject'"}
_ALERT = "type IN ('changepoint', 'revision')"
_KNOWN = "SELECT 1 FROM records WHERE id = ?"
_INTO = "INTO records VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)"
_MOST_BYTES, _SIFTED = 2**22, 2000
# An incident whose end went to another worker would otherwise fire for ever.
_LONGEST_FIRING_SECONDS = DAY_SECONDS
_TABLES = f"""
CREATE TABLE IF NOT EXISTS records (
    number INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT UNIQUE, type TEXT, stream TEXT,
    opens INTEGER, lasting INTEGER, revises TEXT, published REAL, line TEXT
);
CREATE INDEX IF NOT EXISTS by_stream ON records (stream, type, lasting);
CREATE INDEX IF NOT EXISTS by_life ON records (lasting);
CREATE INDEX IF NOT EXISTS alerts ON records (number) WHERE {_ALERT};
CREATE INDEX IF NOT EXISTS by_revised ON records (revises) WHERE revises IS NOT NULL;
CREATE TABLE IF NOT EXISTS cursors (sink TEXT PRIMARY KEY, number INTEGER);
CREATE TABLE IF NOT EXISTS identity (name TEXT);
"""


class RecordStore:
    """Safe for any thread. Without a path it lives in a temporary file that SQLite removes."""

    def __init__(self, path: Path | None, bar: Span | None = None) -> None:
        self.path, self.bar, self._lock = path, bar or Span(), threading.Lock()
        with self._guard():
            self._db = sqlite3.connect(path or "", check_same_thread=False)
            self._db.create_function("folded", 1, str.casefold, deterministic=True)
            self._db.create_function("signal_of", 1, lambda text: signal_of(json.loads(text)).name)
            if (found := self._db.execute("PRAGMA user_version").fetchone()[0]) > FORMAT:
                raise newer_format(path, found)
            self._db.executescript(f"PRAGMA journal_mode = WAL; PRAGMA synchronous = {'FULL' if path else 'OFF'};")
            self._db.executescript(_TABLES + notification_policy.TABLES)
            with self._db:
                migrate_history(self._db, found)
        self._run("INSERT INTO identity SELECT ? WHERE NOT EXISTS (SELECT 1 FROM identity)", secrets.token_hex(8))
        self.identity: str = self._run("SELECT name FROM identity")[0][0]
        self.last: int = self._run("SELECT coalesce(max(seq), 0) FROM sqlite_sequence")[0][0]

    def mark_current(self) -> None:
        """From here on, older versions refuse it. Opening only adds to what they wrote."""
        self._run(f"PRAGMA user_version = {FORMAT}")

    def close(self) -> None:
        with self._guard():
            self._db.close()

    def add(self, lines: Sequence[str]) -> None:
        """A record that is here already is left as it is."""
        now = time.time()
        with self._guard(), self._db:
            for line in lines:
                record, notice = head_of(line), notification_policy.Notice.NONE
                if "incident" in record and not self._db.execute(_KNOWN, (record["id"],)).fetchone():
                    notice = notification_policy.decide(self._db, record, self.bar)
                self._db.execute(f"INSERT OR IGNORE {_INTO}", _row(None, record, notice, now, line))
            last = self._db.execute("SELECT coalesce(max(number), 0) FROM records").fetchone()[0]
        self.last = max(self.last, last)

    def mirror(self, entries: Sequence[Entry], replacing: bool) -> None:
        """For a history that is only read: records with numbers of their own."""
        rows = [
            _row(entry.number, head_of(entry.line), notification_policy.Notice.NONE, time.time(), entry.line)
            for entry in entries
        ]
        with self._guard(), self._db:
            self._db.executemany(f"INSERT OR {'REPLACE' if replacing else 'IGNORE'} {_INTO}", rows)

    def prune(self, keep: int, delivered: int) -> int:
        """Returns how many alerts and closed segments are left. They count apart, so nothing routine ousts them."""
        oldest = "SELECT number FROM records WHERE lasting = ?1 ORDER BY number DESC LIMIT 1 OFFSET ?2"
        for lasting in (0, 1):
            self._run(
                f"DELETE FROM records WHERE lasting = ?1 AND number <= min(({oldest}), ?3)", lasting, keep, delivered
            )
        self._run("DELETE FROM notices WHERE id NOT IN (SELECT id FROM records)")
        return int(self._run("SELECT count(*) FROM records WHERE lasting = 1")[0][0])

    def cursor(self, sink: str) -> int:
        """A sink that is new starts with the next record."""
        self._run("INSERT OR IGNORE INTO cursors VALUES (?, ?)", sink, self.last)
        return int(self._run("SELECT number FROM cursors WHERE sink = ?", sink)[0][0])

    def move(self, sink: str, number: int) -> None:
        self._run("UPDATE cursors SET number = ? WHERE sink = ?", number, sink)

    def after(self, number: int, channel: Channel, most: int) -> list[Entry]:
        query = f"SELECT number, line FROM records WHERE number > ? AND {_CHANNELS[channel]} ORDER BY number LIMIT ?"
        entries, size = [], 0
        with self._guard():
            for row in self._db.execute(query, (number, most)):
                entries.append(Entry(*row))
                if (size := size + len(row[1])) > _MOST_BYTES:
                    break
        return entries

    def waiting(self, number: int, channel: Channel) -> int:
        return int(self._run(f"SELECT count(*) FROM records WHERE number > ? AND {_CHANNELS[channel]}", number)[0][0])

    def firing(self, moment: float, through: int) -> list[Entry]:
        """Of the incidents that are not over: each stream's latest since `moment`, and those that will have an end."""
        live = "FROM notices JOIN records USING (id) WHERE NOT closed AND number <= ?1"
        latest = f"SELECT max(number) {live} AND published > ?2 GROUP BY stream"
        query = f"SELECT number, line {live} AND (number IN ({latest}) OR passing AND published > ?3) ORDER BY 1"
        return [Entry(*row) for row in self._run(query, through, moment, moment - _LONGEST_FIRING_SECONDS)]

    def last_notices(self) -> dict[str, float]:
        """When each stream last had an alert for people, by the clock."""
        return dict(self._run("SELECT stream, max(published) FROM notices JOIN records USING (id) GROUP BY stream"))

    def alerts(self, wanted: AlertFilter, before: int | None, most: int) -> list[Entry]:
        """Newest first. It looks a stretch at a time, so that a long search does not hold up delivery."""
        condition, values = wanted.condition()
        found, end, own = list[Entry](), before or 2**62, "" if wanted.stream is None else "AND stream = ?2"
        bound = (
            f"SELECT number FROM records WHERE {_ALERT} AND number < ?1 {own} ORDER BY 1 DESC LIMIT 1 OFFSET {_SIFTED}"
        )
        query = f"SELECT number, line FROM records WHERE {_ALERT} AND number >= ? AND number < ?"
        query += f" AND {condition} ORDER BY 1 DESC LIMIT ?"
        while end and len(found) < most:
            start = next(iter(self._run(bound, end, *[wanted.stream] * bool(own))), (0,))[0]
            found, end = (
                found + [Entry(*row) for row in self._run(query, start, end, *values, most - len(found))],
                start,
            )
        return found

    def alert(self, identifier: str) -> list[Entry]:
        """The changepoint that an alert's id belongs to, and its revisions."""
        own = "(SELECT coalesce(revises, id) FROM records WHERE id = ?1)"
        query = f"SELECT number, line FROM records WHERE id = {own} AND {_ALERT}"
        query += f" UNION SELECT number, line FROM records WHERE revises = {own} ORDER BY 1"
        return [Entry(*row) for row in self._run(query, identifier)]

    def closed_segments(self, stream: str, most: int) -> list[Entry]:
        """The latest, oldest first."""
        query = "SELECT number, line FROM records WHERE stream = ? AND type = 'segment' AND lasting"
        return [Entry(*row) for row in self._run(f"{query} ORDER BY 1 DESC LIMIT ?", stream, most)][::-1]

    def samples(self, stream: str, most: int) -> list[Entry]:
        """Segment records spread evenly over the stream's history."""
        query = "SELECT number FROM records WHERE stream = ? AND type = 'segment' ORDER BY 1"
        numbers = [row[0] for row in self._run(query, stream)]
        chosen = json.dumps(numbers[::-1][:: len(numbers) // most + 1])
        query = "SELECT number, line FROM records WHERE number IN (SELECT value FROM json_each(?)) ORDER BY 1"
        return [Entry(*row) for row in self._run(query, chosen)]

    def _run(self, query: str, *values: object) -> list[Any]:
        with self._guard(), self._db:
            return self._db.execute(query, values).fetchall()

    @contextmanager
    def _guard(self) -> Iterator[None]:
        with self._lock:
            try:
                yield
            except sqlite3.OperationalError as error:
                raise RunError(f"cannot use {self.path or 'the outbox'}: {error}; is the disk full?") from None
            except sqlite3.DatabaseError as error:
                remedy = "restore it, or move it away to go on without the history and the undelivered records"
                raise RunError(f"{self.path} is damaged ({error}); {remedy}") from None


def _row(number: int | None, record: Any, notice: int, now: float, line: str) -> tuple[object, ...]:
    lasting = record.get("closed", record["type"] != "reject")
    return number, record["id"], record["type"], record.get("stream"), notice, lasting, record.get("revises"), now, line
