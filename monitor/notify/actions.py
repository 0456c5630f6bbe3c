"""The action log: the silences and answers that people have given, and who was told of each incident.

It also names the presets that have read the input, so that their links outlast a restart and show on every worker.
It is a small table of JSON values by key. A monitor keeps it in the record store, and a consumer group in a topic.
"""

import json
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any, Literal

from shiftwatch.monitor.records.record_store import RecordStore

Kind = Literal["silence", "answer", "noise", "told", "held", "preset"]
"""The first part of a key. The second is a silence's id, a preset's name, or else an incident's id."""
Changes = Mapping[tuple[Kind, str], Any]
"""New values by kind and id. None deletes."""
Encoded = Mapping[str, str | None]
"""The same, as they are stored."""

MAX_ENTRIES = 10_000
"""The most entries of one kind. Past it, those that were written first are dropped."""
_TABLE = "CREATE TABLE IF NOT EXISTS actions (key TEXT PRIMARY KEY, value TEXT)"


class NotStored(Exception):
    """A change could not be made durable. The message is for the user."""


class ActionLog:
    """Any thread may use it. Every value has `at`, the clock time at which it was written."""

    def __init__(self, record_store: RecordStore) -> None:
        self.store: Callable[[Encoded], None] = self._store_locally
        """Makes changes durable, or raises `NotStored`."""
        self.version = 0
        """Rises with each change."""
        self._record_store = record_store
        self._lock = threading.Lock()
        self._entries: dict[str, dict[str, Any]] = {}
        self._unstored: dict[str, str | None] = {}
        with record_store.transaction() as database:
            database.execute(_TABLE)
            self.take(dict(database.execute("SELECT key, value FROM actions ORDER BY rowid")))

    def get(self, kind: Kind, name: str) -> Any:
        return self._entries.get(kind, {}).get(name)

    def all(self, kind: Kind) -> dict[str, Any]:
        with self._lock:
            return dict(self._entries.get(kind, {}))

    def write(self, changes: Changes) -> None:
        """Makes changes that count only if they are durable."""
        encoded = self._encoded(changes)
        self.store(encoded)
        self.take(encoded)
        with self._lock:
            # An older change that is still to be stored would undo these.
            self._unstored = {key: text for key, text in self._unstored.items() if key not in encoded}

    def note(self, changes: Changes) -> None:
        """Makes changes that count at once. `flush` stores them."""
        encoded = self._encoded(changes)
        self.take(encoded)
        with self._lock:
            self._unstored |= encoded

    def flush(self) -> None:
        """Stores what has been noted. If that fails, the next call tries again."""
        with self._lock:
            waiting = self._unstored
            self._unstored = {}
        try:
            if waiting:
                self.store(waiting)
        except NotStored:
            with self._lock:
                self._unstored = waiting | self._unstored

    def take(self, encoded: Encoded) -> None:
        """Applies changes that are already stored, such as another worker's."""
        with self._lock:
            for key, text in encoded.items():
                kind, _, name = key.partition("/")
                entries = self._entries.setdefault(kind, {})
                if text is None:
                    entries.pop(name, None)
                else:
                    entries[name] = json.loads(text)
                self.version += 1

    def _encoded(self, changes: Changes) -> dict[str, str | None]:
        encoded: dict[str, str | None] = {}
        with self._lock:
            for (kind, name), value in changes.items():
                entries = self._entries.get(kind, {})
                if value is not None and name not in entries and len(entries) >= MAX_ENTRIES:
                    encoded[f"{kind}/{next(iter(entries))}"] = None
                encoded[f"{kind}/{name}"] = None if value is None else json.dumps({"at": time.time(), **value})
        return encoded

    def _store_locally(self, encoded: Encoded) -> None:
        with self._record_store.transaction() as database:
            database.executemany("REPLACE INTO actions VALUES (?, ?)", encoded.items())
            database.execute("DELETE FROM actions WHERE value IS NULL")
