"""Appends records to a JSON Lines file, each exactly once."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.sinks.sink import Entry, Retry, Sink

_RECORD_START = b'{"schema": '
_ID = re.compile(rb'^\{"schema": \d+, "type": "\w+", "id": "(\w+)"', re.MULTILINE)
_TAIL_BYTES = 2**25
"""How much of a file's end is searched for ids. It far exceeds one send, which is all that a crash can repeat."""


class JsonLines(Sink):
    """A sink that appends to a file, and skips the records that a run before a crash had already written."""

    def __init__(self, path: Path) -> None:
        self.path, self.label = path, f"file {path.name}"
        self.largest: int | None = None
        """The size in bytes at which the file is rotated to NAME.1, replacing any earlier NAME.1."""
        self._written_ids: set[bytes] | None = None
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.open("ab").close()
        except OSError as error:
            raise InputError(f"{path} cannot be written: {error.strerror}") from None

    def send(self, entries: Sequence[Entry]) -> None:
        try:
            if self._written_ids is None:
                self._written_ids = {found for path in (self._rotated_path, self.path) for found in _latest_ids(path)}
            if self.largest and self.path.exists() and self.path.stat().st_size >= self.largest:
                self.path.replace(self._rotated_path)
            with self.path.open("a+b") as file:
                lines = [entry.line.encode() + b"\n" for entry in entries]
                file.writelines(line for line in lines if not self._written_ids.intersection(_ID.findall(line[:100])))
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            self._written_ids = None
            raise Retry(f"it cannot be written ({error.strerror})") from None

    @property
    def _rotated_path(self) -> Path:
        return self.path.with_name(f"{self.path.name}.1") if self.largest else self.path


def _latest_ids(path: Path) -> list[bytes]:
    with suppress(FileNotFoundError), path.open("r+b") as file:
        return _ID.findall(_repair_tail(file))
    return []


def _repair_tail(file: BinaryIO) -> bytes:
    """Removes a last record that a crash cut short, or ends a last line that another program wrote.

    Returns the lines at the end of the file that were already complete.
    """
    start = file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
    tail = file.read(_TAIL_BYTES)
    complete = tail.rfind(b"\n") + 1
    if complete < len(tail):
        if _RECORD_START.startswith(tail[complete : complete + len(_RECORD_START)]):
            file.truncate(start + complete)
        else:
            file.write(b"\n")
    return tail[:complete]
