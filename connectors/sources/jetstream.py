"""A source that reads Bluesky's Jetstream, over its frozen /subscribe endpoint."""

import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import islice
from threading import Event
from typing import Any
from urllib.parse import parse_qsl, urlencode, urlsplit

from pydantic_core import from_json
from websockets.exceptions import ConnectionClosed, WebSocketException
from websockets.sync.client import ClientConnection, connect

from shiftwatch.connectors.backoff import delays
from shiftwatch.connectors.errors import InputError, RunError
from shiftwatch.connectors.reading.formats.json.bluesky import COLLECTIONS
from shiftwatch.connectors.reading.formats.json.reader import message_chunk
from shiftwatch.connectors.reading.values.validate import validate
from shiftwatch.connectors.wire.batch import Batch
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.connectors.wire.times import LATEST, format_time
from shiftwatch.core.units import SECOND

log = logging.getLogger(__name__)

_DEFAULT_COLLECTIONS = [name for name, (stream, _) in COLLECTIONS.items() if stream != "blocks"]
_BATCH_SECONDS = 0.2
"""The longest time for which frames are gathered into one batch."""
_MAX_BATCH_FRAMES = 5000
"""The most frames in one batch."""
_SAMPLE_BATCHES = 15
"""The number of batches in a sample, which is up to three seconds of frames."""
_REWIND = 2 * SECOND
"""How early to resume by time, in microseconds, so that no event is missed. Repeats are dropped by their ids."""
_MIN_TIME_CURSOR = 10**15
"""A cursor from this value up is a time in microseconds. A smaller one is a sequence number."""
_RESUME_WAIT_SECONDS = 3.0
"""The wait for a first event after resuming by sequence number, before resuming by time instead."""
_MAX_RESUME_JUMP = 30 * SECOND
"""A larger jump in time on resuming, in microseconds, is reported as a gap.

The server silently moves up a cursor that is older than the events it keeps.
"""


class Jetstream:
    """Reads Jetstream's events as edges, and reconnects from the last position after a failure."""

    live = True

    def __init__(self, url: str, reading: Reading) -> None:
        self.address, self.reading = urlsplit(url.removeprefix("jetstream+")), reading
        if self.address.scheme not in ("ws", "wss") or not self.address.hostname:
            raise InputError("expected a Jetstream source such as jetstream+wss://HOST")
        self.name = f"Jetstream at {self.address.hostname}"
        self.trouble: str | None = f"{self.name} is not connected yet"
        self.frames, self._batch_was_full = 0, False

    @property
    def caught_up(self) -> bool:
        return not (self.trouble or self._batch_was_full)

    def batches(self, position: Mapping[str, Any], stop: Event) -> Iterator[Batch]:
        mark, waits, by_time = position.get("jetstream"), delays(), False
        while not stop.is_set():
            try:
                by_time = by_time or not mark or mark["cursor"] >= _MIN_TIME_CURSOR
                cursor = mark and (mark["time"] - _REWIND if by_time else mark["cursor"])
                with connect(self._url(cursor), max_size=self.reading.max_record_bytes, close_timeout=1) as socket:
                    self.trouble, resuming, began = None, mark, time.monotonic()
                    for frames in _frames(socket, stop):
                        marks = list(filter(None, map(_mark, frames[:5] + frames[-5:])))
                        # A sequence number is valid on one server only, which resends the last event that was read.
                        # If another event comes first, or none comes, resume by time instead.
                        overdue = time.monotonic() - began > _RESUME_WAIT_SECONDS
                        wrong_server = marks[0]["time"] != mark["time"] if marks and mark else overdue
                        if resuming and not by_time and wrong_server:
                            by_time = True
                            break
                        batch, self._batch_was_full = self._batch(frames), len(frames) == _MAX_BATCH_FRAMES
                        if marks:
                            if resuming and marks[0]["time"] - resuming["time"] > _MAX_RESUME_JUMP:
                                self._report_gap(batch, resuming["time"], marks[0]["time"])
                            mark, resuming, waits = max(marks[-1], mark or marks[-1], key=_time), None, delays()
                            batch.position, by_time = {"jetstream": mark}, False
                        yield batch
            except (OSError, WebSocketException) as error:
                self.trouble, wait = f"{self.name} is unreachable ({error})", next(waits)
                log.warning(f"{self.trouble}; trying again in {wait:g} s.")
                stop.wait(wait)

    def sample(self) -> list[bytes]:
        """Returns a few seconds of frames."""
        frames: list[bytes] = []
        try:
            with (
                connect(self._url(None), max_size=self.reading.max_record_bytes, close_timeout=1) as socket,
                suppress(ConnectionClosed),
            ):
                for more in islice(_frames(socket, Event()), _SAMPLE_BATCHES):
                    frames += more
        except (OSError, WebSocketException) as error:
            raise RunError(f"{self.name} is unreachable ({error})") from None
        return frames

    def _url(self, cursor: int | None) -> str:
        query = parse_qsl(self.address.query)
        if "wantedCollections" not in dict(query):
            query += [("wantedCollections", name) for name in _DEFAULT_COLLECTIONS]
        if cursor is not None:
            query = [*(pair for pair in query if pair[0] != "cursor"), ("cursor", str(cursor))]
        path = self.address.path.rstrip("/") or "/subscribe"
        return self.address._replace(path=path, query=urlencode(query)).geturl()

    def _batch(self, frames: list[bytes]) -> Batch:
        places, self.frames = range(self.frames + 1, self.frames + 1 + len(frames)), self.frames + len(frames)
        return validate(message_chunk(frames, f"{self.name} frame", places, self.reading), self.reading)

    def _report_gap(self, batch: Batch, start: int, end: int) -> None:
        log.warning(f"{self.name} left a gap: it sent nothing from {format_time(start)} to {format_time(end)}.")
        batch.gaps += 1


def _frames(socket: ClientConnection, stop: Event) -> Iterator[list[bytes]]:
    """Yields the socket's frames a batch at a time. A batch may be empty."""
    while not stop.is_set():
        frames: list[bytes] = []
        deadline = time.monotonic() + _BATCH_SECONDS
        try:
            with suppress(TimeoutError):
                while len(frames) < _MAX_BATCH_FRAMES and (left := deadline - time.monotonic()) > 0:
                    frames.append(socket.recv(left, decode=False))
        except ConnectionClosed:
            yield frames
            raise
        yield frames


def _time(mark: dict[str, Any]) -> int:
    return int(mark["time"])


def _mark(frame: bytes) -> dict[str, Any] | None:
    """Returns the position of a frame, as its `time` and `cursor`, or None if the frame has no valid time."""
    with suppress(ValueError, TypeError, KeyError, OverflowError):
        event = from_json(frame)
        if 0 <= (moment := int(event["time_us"])) <= LATEST:
            return {"time": moment, "cursor": int(event.get("cursor", moment - _REWIND))}
    return None
