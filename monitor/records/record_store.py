"""The record store: every published record, in SQLite. It also backs the outbox, with a queue for each sink."""

import hashlib
import json
import logging
import os
import secrets
import sqlite3
import threading
import time
from collections import Counter
from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Literal

from shiftwatch.connectors.errors import RunError
from shiftwatch.connectors.private_files import private_opener
from shiftwatch.connectors.sinks.sink import Entry
from shiftwatch.connectors.wire.records import Alert, is_warning, parse_head
from shiftwatch.connectors.wire.times import parse_time
from shiftwatch.core.signals.registry import signal_of
from shiftwatch.monitor.records import notification_policy
from shiftwatch.monitor.records.alert_filter import AlertFilter
from shiftwatch.monitor.records.subjects import loose_name
from shiftwatch.monitor.state.migrations import migrate_history
from shiftwatch.monitor.state.serialization import FORMAT, newer_format

log = logging.getLogger(__name__)

Channel = Literal["records", "incidents", "rejects"]
_CHANNELS = {"records": "type != 'reject'", "incidents": "opens", "rejects": "type = 'reject'"}
_IS_ALERT_SQL = "type IN ('changepoint', 'revision')"
_FIND_NOTICE_SQL = "SELECT number, opens, published FROM records WHERE id = ?"
_FIND_WARNING_SQL = (
    "SELECT 1 FROM records WHERE (id = ?1 OR revises = ?1) AND json_extract(line, '$.severity') = 'warning'"
)
SIZE_SQL = "length(CAST(line AS BLOB))"
"""A record is ASCII, so its bytes need not be counted as characters."""
_INTO_RECORDS_SQL = "INTO records VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)"
_MAX_READ_BYTES = 2**22
"""A read for a sink stops after the record that takes it past this size."""
_MAX_ALERTS_PER_QUERY = 2000
"""Alerts that a search scans while it holds the lock, so that a long search does not delay delivery."""
_MAX_ROOM_PER_BYTE = 2
"""A record that is just over half a page long takes a whole one."""
_MAX_WAL_BYTES = 2**23
"""The size to which SQLite cuts its write-ahead log back, after a large transaction."""
_TABLES = f"""
CREATE TABLE IF NOT EXISTS records (
    number INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT UNIQUE, type TEXT, stream TEXT,
    opens INTEGER, lasting INTEGER, revises TEXT, published REAL, line TEXT
);
CREATE INDEX IF NOT EXISTS by_stream ON records (stream, type, lasting);
CREATE INDEX IF NOT EXISTS by_life ON records (lasting);
CREATE INDEX IF NOT EXISTS alerts ON records (number) WHERE {_IS_ALERT_SQL};
CREATE INDEX IF NOT EXISTS by_revised ON records (revises) WHERE revises IS NOT NULL;
CREATE INDEX IF NOT EXISTS rejects ON records (number) WHERE type = 'reject';
CREATE TABLE IF NOT EXISTS events (key TEXT PRIMARY KEY, alert TEXT, part TEXT);
CREATE INDEX IF NOT EXISTS by_alert ON events (alert);
CREATE TABLE IF NOT EXISTS identity (name TEXT);
CREATE TABLE IF NOT EXISTS last_batch (digest TEXT);
"""
"""In `records`, `opens` holds the record's `Notice`, and `lasting` marks alerts and closed segments.

A restart adds the last checkpoint's records again. `last_batch` recognises them even if they have been pruned.
"""


@dataclass
class Queue:
    """The records of one channel that wait for a sink: those after `cursor`. The store keeps the totals up to date."""

    channel: Channel
    cursor: int
    records: int = 0
    size: int = 0


class RecordStore:
    """The published records, numbered in order. Any thread may use the store.

    Without a path, the store is a temporary file that SQLite removes.
    """

    def __init__(self, path: Path | None) -> None:
        self.path, self._lock = path, threading.Lock()
        self.raised = Counter[tuple[str, str]]()
        """The alerts added since the start, by kind and severity. One that a revision makes a warning counts again."""
        self.admit: notification_policy.Admit = lambda _, is_news: is_news
        """It must not use the store."""
        self._queues: list[Queue] = []
        if path:
            # SQLite gives its other files the mode of this one. If it cannot be made, SQLite says why.
            with suppress(OSError):
                os.close(private_opener(str(path), os.O_CREAT | os.O_EXCL))
        with self._guard():
            self._db = sqlite3.connect(path or _temporary(), check_same_thread=False)
            self._db.create_function("loose_name", 1, loose_name, deterministic=True)
            self._db.create_function("microseconds", 1, lambda text: text and parse_time(text), deterministic=True)
            self._db.create_function("signal_of", 1, lambda text: signal_of(json.loads(text)).name)
            if (found := self._db.execute("PRAGMA user_version").fetchone()[0]) > FORMAT:
                raise newer_format(path, found)
            # Deleted records give their space back. On disk they are overwritten too, since rejected input is private.
            self._db.executescript(f"PRAGMA auto_vacuum = FULL; PRAGMA secure_delete = {'ON' if path else 'OFF'};")
            self._db.execute(f"PRAGMA journal_size_limit = {_MAX_WAL_BYTES}")
            self._db.executescript(f"PRAGMA journal_mode = WAL; PRAGMA synchronous = {'FULL' if path else 'OFF'};")
            self._db.executescript(_TABLES + notification_policy.TABLES)
            with self._db:
                migrate_history(self._db, found)
        self.execute("INSERT INTO identity SELECT ? WHERE NOT EXISTS (SELECT 1 FROM identity)", secrets.token_hex(8))
        self.identity: str = self.execute("SELECT name FROM identity")[0][0]
        self.last: int = self.execute("SELECT coalesce(max(seq), 0) FROM sqlite_sequence")[0][0]

    def mark_current(self) -> None:
        """Marks the store with the current format, so older versions refuse it. Merely opening a store does not."""
        self.execute(f"PRAGMA user_version = {FORMAT}")
        if not self.execute("PRAGMA auto_vacuum")[0][0]:
            # Only a rebuild turns it on in an existing file. That needs free space, so it may have to wait for a start.
            with self._guard(), suppress(sqlite3.OperationalError):
                self._db.executescript("VACUUM; PRAGMA wal_checkpoint(TRUNCATE);")

    def close(self) -> None:
        with self._guard():
            self._db.close()

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        with self._guard(), self._db:
            yield self._db

    def add(self, lines: Sequence[str], paged: Container[str] = ()) -> None:
        """Adds records, and decides which notify people. A record whose id is already stored is ignored.

        `paged` holds the incidents that are open at any pager.
        """
        now = time.time()
        digest = hashlib.sha256()
        for line in lines:
            digest.update(line.encode())
        with self._adding():
            if self._db.execute("SELECT 1 FROM last_batch WHERE digest = ?", (digest.hexdigest(),)).fetchone():
                return
            for line in lines:
                self._insert(parse_head(line), line, now, paged)
            if lines and parse_head(lines[-1])["type"] != "reject":
                self._db.execute("REPLACE INTO last_batch (rowid, digest) VALUES (1, ?)", (digest.hexdigest(),))

    def append(self, records: Sequence[tuple[Any, str]], announced: int, paged: Container[str]) -> list[int]:
        """Like `add`, for parsed records with their lines. One that is already stored moves to the end.

        People have heard of the first `announced` from another worker, so those get no time of publication. Returns
        the records' numbers.
        """
        now = time.time()
        numbers = []
        with self._adding():
            for k, (record, line) in enumerate(records):
                known = self._db.execute(_FIND_NOTICE_SQL, (record["id"],)).fetchone()
                if known:
                    number, notice, published = known
                    for queue in self._queues:
                        self._tally(queue, max(number - 1, queue.cursor), min(number, self.last), sign=-1)
                    self._db.execute("DELETE FROM records WHERE number = ?", (number,))
                    self._db.execute(f"INSERT {_INTO_RECORDS_SQL}", _row(None, record, notice, published, line))
                else:
                    self._insert(record, line, now if k >= announced else 0, paged)
                numbers.append(self._db.execute("SELECT last_insert_rowid()").fetchone()[0])
        return numbers

    def number_of(self, identifier: str) -> int | None:
        return next((row[0] for row in self.execute("SELECT number FROM records WHERE id = ?", identifier)), None)

    def mirror(self, entries: Sequence[Entry], replacing: bool) -> None:
        """Copies in records that are already numbered. This is for a store that pages read and no sink follows."""
        rows = [
            _row(entry.number, parse_head(entry.line), notification_policy.Notice.NONE, time.time(), entry.line)
            for entry in entries
        ]
        with self._guard(), self._db:
            self._db.executemany(f"INSERT OR {'REPLACE' if replacing else 'IGNORE'} {_INTO_RECORDS_SQL}", rows)

    @property
    def size(self) -> int:
        """The bytes that the store takes, less those of the records that wait, which have a limit of their own."""
        ((used,),) = self.execute(
            "SELECT (page_count - freelist_count) * page_size"
            " FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
        )
        return max(int(used) - _MAX_ROOM_PER_BYTE * self.waiting_size, 0)

    @property
    def waiting_size(self) -> int:
        """At least the bytes of the records that wait for any sink."""
        return sum(max((q.size for q in self._queues if q.channel == name), default=0) for name in _CHANNELS)

    def erase_dead_letters(self) -> None:
        """Removes the dead letters that no sink waits for, from the file and from its write-ahead log."""
        query = f"DELETE FROM records WHERE type = 'reject' AND NOT ({self.awaited_sql()})"
        with self.transaction() as database:
            erased = database.execute(query).rowcount
        if erased:
            self.execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def follow(self, channel: Channel, cursor: int) -> Queue:
        """Returns the queue of a sink that has had the records up to `cursor`. Its records are never deleted."""
        queue = Queue(channel, cursor)
        with self._guard():
            self._tally(queue, cursor, self.last, sign=1)
            self._queues.append(queue)
        return queue

    def advance(self, queue: Queue, cursor: int) -> None:
        with self._guard():
            self._tally(queue, queue.cursor, cursor, sign=-1)
            queue.cursor = cursor

    def excess(self, queue: Queue, most: float, max_bytes: float, oldest: float) -> list[int]:
        """Returns the numbers of a queue's first records, without which it is within these limits.

        `oldest` is the earliest clock time of publication.
        """
        query = f"SELECT number, {SIZE_SQL}, published FROM records WHERE number > ? AND {_CHANNELS[queue.channel]}"
        numbers: list[int] = []
        with self._guard():
            size = queue.size
            for number, length, published in self._db.execute(f"{query} ORDER BY number", (queue.cursor,)):
                if queue.records - len(numbers) <= most and size <= max_bytes and not 0 < published < oldest:
                    break
                numbers.append(number)
                size -= length
        return numbers

    def awaited(self) -> set[int]:
        """Returns the numbers of the records that wait for any sink."""
        return {number for (number,) in self.execute(f"SELECT number FROM records WHERE {self.awaited_sql()}")}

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

    def count_alerts(self, number: int, channel: str) -> int:
        """Counts a channel's alerts that follow the record `number`."""
        query = f"SELECT count(*) FROM records WHERE number > ? AND {_IS_ALERT_SQL} AND {_CHANNELS[channel]}"
        return int(self.execute(query, number)[0][0])

    def count_alerts_through(self, number: int) -> int:
        return int(self.execute(f"SELECT count(*) FROM records WHERE number <= ? AND {_IS_ALERT_SQL}", number)[0][0])

    def alerts_after(self, number: int) -> list[Entry]:
        """Returns some of the alerts that follow the record `number`, oldest first."""
        query = f"SELECT number, line FROM records WHERE number > ? AND {_IS_ALERT_SQL} ORDER BY 1 LIMIT 200"
        return [Entry(*row) for row in self.execute(query, number)]

    def incidents_matching(self, wanted: AlertFilter) -> set[str]:
        condition, values = wanted.condition()
        query = f"SELECT json_extract(line, '$.incident') FROM records WHERE {_IS_ALERT_SQL} AND {condition}"
        return {incident for (incident,) in self.execute(query, *values)}

    def last_notices(self) -> dict[str, float]:
        """Returns, by stream, the clock time of the last alert that notified people."""
        return dict(self.execute("SELECT stream, max(published) FROM notices JOIN records USING (id) GROUP BY stream"))

    def alerts(self, wanted: AlertFilter, before: int | None, most: int) -> list[Entry]:
        """Returns up to `most` matching alerts numbered below `before`, newest first."""
        condition, values = wanted.condition()
        found: list[Entry] = []
        end = before or 2**62
        streams = [] if wanted.stream is None else [wanted.stream]
        own = "AND stream = ?2" if streams else ""
        bound = f"SELECT number FROM records WHERE {_IS_ALERT_SQL} AND number < ?1 {own}"
        bound += f" ORDER BY 1 DESC LIMIT 1 OFFSET {_MAX_ALERTS_PER_QUERY}"
        query = f"SELECT number, line FROM records WHERE {_IS_ALERT_SQL} AND number >= ? AND number < ?"
        query += f" AND {condition} ORDER BY 1 DESC LIMIT ?"
        while end and len(found) < most:
            start = next(iter(self.execute(bound, end, *streams)), (0,))[0]
            found += [Entry(*row) for row in self.execute(query, start, end, *values, most - len(found))]
            end = start
        return found

    def alert(self, identifier: str) -> list[Entry]:
        """The changepoint that an alert's id belongs to, and its revisions."""
        own = "(SELECT coalesce(revises, id) FROM records WHERE id = ?1)"
        query = f"SELECT number, line FROM records WHERE id = {own} AND {_IS_ALERT_SQL}"
        query += f" UNION SELECT number, line FROM records WHERE revises = {own} ORDER BY 1"
        return [Entry(*row) for row in self.execute(query, identifier)]

    def closed_segments(self, stream: str, most: int) -> list[Entry]:
        """Returns a stream's latest `most` closed segments, oldest first."""
        query = "SELECT number, line FROM records WHERE stream = ? AND type = 'segment' AND lasting"
        return [Entry(*row) for row in self.execute(f"{query} ORDER BY 1 DESC LIMIT ?", stream, most)][::-1]

    def samples(self, stream: str, most: int) -> list[Entry]:
        """Segment records spread evenly over the stream's history."""
        query = "SELECT number FROM records WHERE stream = ? AND type = 'segment' ORDER BY 1"
        numbers = [row[0] for row in self.execute(query, stream)]
        chosen = json.dumps(numbers[::-1][:: len(numbers) // most + 1])
        query = "SELECT number, line FROM records WHERE number IN (SELECT value FROM json_each(?)) ORDER BY 1"
        return [Entry(*row) for row in self.execute(query, chosen)]

    @contextmanager
    def _adding(self) -> Iterator[None]:
        """A transaction that adds records, which then join the queues."""
        with self._guard():
            with self._db:
                yield
            (last,) = self._db.execute("SELECT coalesce(max(number), 0) FROM records").fetchone()
            for queue in self._queues:
                self._tally(queue, self.last, last, sign=1)
            self.last = max(self.last, last)

    def _tally(self, queue: Queue, after: int, through: int, sign: int) -> None:
        """Adds a range of records to a queue's totals, or takes it off. The lock must be held."""
        query = f"SELECT count(*), coalesce(sum({SIZE_SQL}), 0) FROM records WHERE number > ? AND number <= ?"
        records, size = self._db.execute(f"{query} AND {_CHANNELS[queue.channel]}", (after, through)).fetchone()
        queue.records += sign * records
        queue.size += sign * size

    def awaited_sql(self) -> str:
        return " OR ".join(f"number > {queue.cursor} AND {_CHANNELS[queue.channel]}" for queue in self._queues) or "0"

    def _insert(self, record: Any, line: str, published: float, paged: Container[str]) -> None:
        notice = notification_policy.Notice.NONE
        if "incident" in record and not self._db.execute(_FIND_NOTICE_SQL, (record["id"],)).fetchone():
            notice = notification_policy.decide(self._db, record, paged, self.admit)
            self._count(record)
        self._db.execute(f"INSERT OR IGNORE {_INTO_RECORDS_SQL}", _row(None, record, notice, published, line))

    def _count(self, alert: Alert) -> None:
        if alert["type"] == "revision":
            over = alert["withdrawn"] or alert.get("ended")
            if over or not is_warning(alert) or self._db.execute(_FIND_WARNING_SQL, (alert["revises"],)).fetchone():
                return
        if "kind" in alert:
            self.raised[alert["kind"], alert["severity"]] += 1

    def execute(self, query: str, *values: object) -> list[Any]:
        with self.transaction() as database:
            return database.execute(query, values).fetchall()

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
