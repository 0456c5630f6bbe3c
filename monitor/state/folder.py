"""Stores checkpoints in a folder.

Generation N is the file `snapshot-N` and the file `journal-N`, which holds the checkpoints since that snapshot.
Generation 0 has no snapshot. A journal ends where the next snapshot starts, so a damaged snapshot can be rebuilt from
the generation before it. For the same reason, a journal can grow while its snapshot is still being written.
"""

import fcntl
import json
import logging
import os
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from shiftwatch.connectors.errors import InputError, RunError
from shiftwatch.connectors.private_files import make_private, private_opener
from shiftwatch.monitor.state.serialization import FORMAT, VERSION, Damaged, checked_size, newer_format

log = logging.getLogger(__name__)

_MAX_UNSYNCED_BYTES = 2**24
"""Bytes of a snapshot written between syncs. Otherwise the journal's next sync would wait for the whole snapshot."""
_OWN_FILE = re.compile(
    r"lock|unfinished|format\.json|damaged-journal|(snapshot|journal)-\d+|history\.sqlite.*|dead-letters\.jsonl.*"
)


class Folder:
    """The --state folder. It is private to the user, and stays locked while open, so that one process uses it."""

    def __init__(self, path: Path) -> None:
        self.path, self._generation, self._base = path, 0, 0
        try:
            path.mkdir(parents=True, exist_ok=True, mode=0o700)
            self._lock = open(path / "lock", "a", opener=private_opener)  # noqa: SIM115
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._make_private()
        except BlockingIOError:
            raise InputError(
                f"another Shiftwatch is using the state in {path}; stop it, or use another --state"
            ) from None
        except OSError as error:
            raise InputError(f"{path} cannot hold the state: {error.strerror}") from None
        self._marker = self._read_marker()

    def close(self) -> None:
        self._lock.close()

    @property
    def outdated(self) -> bool:
        """Whether the folder is of an earlier format, or does not state its format."""
        return int(self._marker["format"]) < FORMAT

    def mark_current(self) -> None:
        """Makes older versions refuse the folder. This must come before anything newer is written."""
        if self._marker != (marker := {"format": FORMAT, "version": VERSION}):
            with self._writing():
                self._write_atomically(self.path / "format.json", json.dumps(marker).encode())
            self._marker = marker

    def load(self, repair: bool = True) -> list[bytes]:
        """Returns the newest intact snapshot, if any, and the intact journal entries that follow it.

        With `repair`, a damaged journal is cut back to its last intact entry. Without, nothing is changed or logged,
        and nothing may be appended afterwards.
        """
        generations = sorted({*self._numbers("snapshot"), *self._numbers("journal")}) or [0]
        for base in reversed(generations):
            checkpoints, intact = _read_checkpoints(self._file("snapshot", base))
            if base == 0 or (intact and checkpoints):
                break
            if repair and not intact:
                log.warning(f"{self._file('snapshot', base)} is damaged; falling back to the checkpoint before it.")
        else:
            raise RunError(f"every checkpoint in {self.path} is damaged; restore a backup, or use a new --state")
        self._base = base
        with self._writing():
            for self._generation in range(base, generations[-1] + 1):
                changes, intact = _read_checkpoints(journal := self._file("journal", self._generation))
                checkpoints += changes
                if repair and not intact:
                    log.warning(f"{journal} is damaged or was cut short; going on from its last intact checkpoint.")
                    shutil.copy(journal, self.path / "damaged-journal")
                    self._remove(range(self._generation + 1, generations[-1] + 1))
                    os.truncate(journal, sum(map(len, changes)))
                if not intact:
                    break
        return checkpoints

    def append(self, checkpoint: bytes) -> None:
        """Appends an entry to the journal, and syncs it to disk. A failed write is undone."""
        journal = self._file("journal", self._generation)
        with self._writing(), open(journal, "ab", buffering=0, opener=private_opener) as file:
            size, rest = file.tell(), memoryview(checkpoint)
            try:
                while rest:
                    rest = rest[file.write(rest) :]
                os.fsync(file.fileno())
            except OSError:
                file.truncate(size)
                raise
            if not size:
                self._sync_folder()

    def begin_generation(self) -> Callable[[bytes], None]:
        """Starts a new journal. Returns a function with which any thread may store the snapshot that precedes it."""
        self._generation = generation = self._generation + 1

        def store(checkpoint: bytes) -> None:
            with self._writing():
                self._write_atomically(self._file("snapshot", generation), checkpoint)
                self._remove(range(min(self._numbers("snapshot") + self._numbers("journal")), self._base))
            self._base = generation

        return store

    def _make_private(self) -> None:
        """Closes the state's files to other users, and the folder too unless it also serves for something else."""
        files = list(self.path.iterdir())
        own = [file for file in files if _OWN_FILE.fullmatch(file.name)]
        for file in own:
            make_private(file)
        if own == files:
            make_private(self.path)

    def _read_marker(self) -> dict[str, Any]:
        marker: dict[str, Any] = {"format": 0}
        # Every checkpoint states its format too, so nothing rests on this file alone.
        with suppress(FileNotFoundError, ValueError, TypeError, KeyError):
            stored = json.loads((self.path / "format.json").read_bytes())
            marker = {"format": int(stored["format"]), "version": stored.get("version")}
        if marker["format"] > FORMAT:
            raise newer_format(self.path, marker["format"], marker["version"])
        return marker

    def _write_atomically(self, target: Path, data: bytes) -> None:
        unfinished = self.path / "unfinished"
        try:
            with open(unfinished, "wb", opener=private_opener) as file:
                for at in range(0, len(data), _MAX_UNSYNCED_BYTES):
                    file.write(memoryview(data)[at : at + _MAX_UNSYNCED_BYTES])
                    file.flush()
                    os.fsync(file.fileno())
            unfinished.replace(target)
        finally:
            unfinished.unlink(missing_ok=True)
        self._sync_folder()

    def _sync_folder(self) -> None:
        descriptor = os.open(self.path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)

    def _remove(self, generations: range) -> None:
        for generation in generations:
            for kind in ("journal", "snapshot"):
                self._file(kind, generation).unlink(missing_ok=True)

    def _file(self, kind: str, generation: int) -> Path:
        return self.path / f"{kind}-{generation:06}"

    def _numbers(self, kind: str) -> list[int]:
        suffixes = (file.name.partition("-")[2] for file in self.path.glob(f"{kind}-*"))
        return [int(suffix) for suffix in suffixes if suffix.isdecimal()]

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Turns a failed write into a message for the user."""
        try:
            yield
        except OSError as error:
            fault = f"cannot write the state in {self.path}: {error.strerror}"
            raise RunError(f"{fault}. The last checkpoint is intact; the same command resumes from it.") from None


def _read_checkpoints(file: Path) -> tuple[list[bytes], bool]:
    """Returns a file's checkpoints up to any damage, and whether the whole file is intact."""
    rest, frames = memoryview(file.read_bytes() if file.exists() else b""), []
    with suppress(Damaged):
        while rest:
            size = checked_size(rest)
            frames.append(bytes(rest[:size]))
            rest = rest[size:]
    return frames, not rest
