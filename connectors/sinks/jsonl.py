"""Appends records to a JSON Lines file, each exactly once."""

import os
import re
from bisect import bisect_right
from collections.abc import Sequence
from contextlib import suppress
from itertools import accumulate
from pathlib import Path
from typing import BinaryIO

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.private_files import make_private, private_opener
from shiftwatch.connectors.sinks.sink import Entry, Retry, Sink

_RECORD_START = b'{"schema": '
_ID = re.compile(rb'^\{"schema": \d+, "type": "\w+", "id": "(\w+)"', re.MULTILINE)
_TAIL_BYTES = 2**25
"""How much of a file's end is searched for ids. It far exceeds one send, which is all that a crash can repeat."""


class JsonLines(Sink):
    """A sink that appends to a file, and skips the records that a run before a crash had already written."""

    kind = "file"

    def __init__(self, path: Path) -> None:
        self.path = path
        self.label = f"file {path.name}"
        self._written_ids: set[bytes] | None = None
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._append([])
        except OSError as error:
            raise InputError(f"{path} cannot be written: {error.strerror}") from None

    def send(self, entries: Sequence[Entry]) -> None:
        try:
            if self._written_ids is None:
                self._written_ids = {found for path in self._paths() for found in _latest_ids(path)}
            lines = [entry.line.encode() + b"\n" for entry in entries]
            self._append([line for line in lines if not self._written_ids.intersection(_ID.findall(line[:100]))])
        except OSError as error:
            self._written_ids = None
            raise Retry(f"it cannot be written ({error.strerror})") from None

    def _paths(self) -> list[Path]:
        return [self.path]

    def _append(self, lines: list[bytes]) -> None:
        with self.path.open("ab") as file:
            _write(file, lines)


class DeadLetterFile(JsonLines):
    """A file of rejected input, private to the user. It is rotated to NAME.1, and the two stay within `max_bytes`."""

    def __init__(self, path: Path, max_bytes: int) -> None:
        self._max_file_bytes = max_bytes // 2
        self._rotated = path.with_name(f"{path.name}.1")
        super().__init__(path)
        for own in self._paths():
            make_private(own)

    def _paths(self) -> list[Path]:
        return [self._rotated, self.path]

    def _append(self, lines: list[bytes]) -> None:
        while True:
            with open(self.path, "ab", opener=private_opener) as file:
                fitting = bisect_right(list(accumulate(map(len, lines))), self._max_file_bytes - file.tell())
                count = fitting if file.tell() else max(fitting, 1)
                _write(file, lines[:count])
            lines = lines[count:]
            if not lines:
                return
            self.path.replace(self._rotated)


def _write(file: BinaryIO, lines: list[bytes]) -> None:
    if lines:
        file.writelines(lines)
        file.flush()
        os.fsync(file.fileno())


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
