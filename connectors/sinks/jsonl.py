"""Records appended to a JSON Lines file, each once."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.sinks.sink import Entry, Retry, Sink

_OUR_START = b'{"schema": '
_ID = re.compile(rb'^\{"schema": \d+, "type": "\w+", "id": "(\w+)"', re.MULTILINE)
# Far more than one sending, which is all that a crash can repeat.
_TAIL_BYTES = 2**25


class JsonLines(Sink):
    def __init__(self, path: Path) -> None:
        self.path, self.label = path, f"file {path.name}"
        self.largest: int | None = None
        """At so many bytes the file becomes NAME.1, in place of the one before, and a new one begins."""
        self._present: set[bytes] | None = None
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.open("ab").close()
        except OSError as error:
            raise InputError(f"{path} cannot be written: {error.strerror}") from None

    def send(self, entries: Sequence[Entry]) -> None:
        try:
            if self._present is None:
                self._present = {found for path in (self._former, self.path) for found in _latest_ids(path)}
            if self.largest and self.path.exists() and self.path.stat().st_size >= self.largest:
                self.path.replace(self._former)
            with self.path.open("a+b") as file:
                lines = [entry.line.encode() + b"\n" for entry in entries]
                file.writelines(line for line in lines if not self._present.intersection(_ID.findall(line[:100])))
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            self._present = None
            raise Retry(f"it cannot be written ({error.strerror})") from None

    @property
    def _former(self) -> Path:
        return self.path.with_name(f"{self.path.name}.1") if self.largest else self.path


def _latest_ids(path: Path) -> list[bytes]:
    with suppress(FileNotFoundError), path.open("r+b") as file:
        return _ID.findall(mend_tail(file))
    return []


def mend_tail(file: BinaryIO) -> bytes:
    """Removes a last line of ours that a crash cut short. Returns the end of the file."""
    start = file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
    tail = file.read(_TAIL_BYTES)
    whole = tail.rfind(b"\n") + 1
    if whole < len(tail):
        if _OUR_START.startswith(tail[whole : whole + len(_OUR_START)]):
            file.truncate(start + whole)
        else:
            file.write(b"\n")
    return tail[:whole]
