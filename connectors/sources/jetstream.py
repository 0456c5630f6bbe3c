"""A source that reads Bluesky's Jetstream, at /subscribe or at the newer /xrpc path."""

import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import islice
from threading import Event
from typing import Any
from urllib.parse import parse_qsl, urlencode

from pydantic_core import from_json
from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException
from websockets.sync.client import ClientConnection, connect
from websockets.typing import Subprotocol

from shiftwatch.connectors.backoff import delays
from shiftwatch.connectors.errors import InputError, RunError
from shiftwatch.connectors.reading.formats.json import bluesky
from shiftwatch.connectors.reading.formats.json.reader import message_chunk
from shiftwatch.connectors.reading.values.names import checked_name
from shiftwatch.connectors.reading.values.validate import validate
from shiftwatch.connectors.secrets import split_address
from shiftwatch.connectors.ticker import wall_time
from shiftwatch.connectors.wire.batch import Batch
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.connectors.wire.times import format_time
from shiftwatch.core.units import SECOND

log = logging.getLogger(__name__)

_DEFAULT_COLLECTIONS = [name for name, (stream, _) in bluesky.COLLECTIONS.items() if stream != "blocks"]
_XRPC_PROTOCOL = Subprotocol("xrpc.v1.json")
_XRPC_NAMES = {"wantedCollections": "collections", "wantedDids": "dids"}
"""The /xrpc path's names for the parameters of /subscribe. Each path refuses or ignores the other's."""
_BATCH_SECONDS = 0.2
"""The longest time for which frames are gathered into one batch."""
_MAX_BATCH_FRAMES = 5000
"""The most frames in one batch."""
_SAMPLE_BATCHES = 15
"""The number of batches in a sample, which is up to three seconds of frames."""
_REWIND = 2 * SECOND
"""How early to resume, so that no event is missed. Repeats are dropped by their ids.

Resuming is by time, since a sequence number holds on one server only.
"""
_MAX_RESUME_JUMP = 30 * SECOND
"""A larger jump in time on resuming is a gap. The server may silently move up a cursor that is too old."""
_MAX_LAG = 5 * SECOND
"""A replay is not marked, so the source has caught up only when frames come within this time of being made."""
_MIN_IDLE = 30 * SECOND
"""It has also caught up when no frame has come for this long, since a replay would not pause."""


class Jetstream:
    """Reads Jetstream's events as edges, and reconnects from the last position after a failure."""

    live = True

    def __init__(self, url: str, reading: Reading) -> None:
        try:
            self.address = split_address(url.removeprefix("jetstream+"))
            if self.address.scheme not in ("ws", "wss"):
                raise ValueError("it must begin with jetstream+wss://")
        except ValueError as error:
            raise InputError(f"the Jetstream address is not valid: {error}") from None
        self.reading = reading
        self.name = f"Jetstream at {self.address.hostname}"
        self.trouble: str | None = f"{self.name} is not connected yet"
        self.read_until: int | None = None
        self._frames = 0

    def batches(self, position: Mapping[str, Any], stop: Event) -> Iterator[Batch]:
        newest = position.get("jetstream", {}).get("time")
        waits = delays()
        while not stop.is_set():
            try:
                for batch in self._read_connection(newest, stop):
                    if batch.position:
                        newest = batch.position["jetstream"]["time"]
                        waits = delays()
                    yield batch
            except (OSError, WebSocketException) as error:
                self.trouble = self._unreachable(error)
                wait = next(waits)
                log.warning(f"{self.trouble}; trying again in {wait:g} s.")
                stop.wait(wait)

    def sample(self) -> list[bytes]:
        """Returns a few seconds of frames."""
        frames: list[bytes] = []
        try:
            with self._connect(None) as socket, suppress(ConnectionClosed):
                for more in islice(_frames(socket, Event()), _SAMPLE_BATCHES):
                    frames += more
        except (OSError, WebSocketException) as error:
            raise RunError(self._unreachable(error)) from None
        return frames

    def _read_connection(self, newest: int | None, stop: Event) -> Iterator[Batch]:
        """Yields one connection's batches. `newest` is the time of the latest event that has been read."""
        resumed_from = newest
        is_current = False
        with self._connect(newest and newest - _REWIND) as socket:
            self.trouble = None
            heard_at = wall_time()
            for frames in _frames(socket, stop):
                now = wall_time()
                batch = self._batch(frames)
                if times := list(filter(None, map(_time_of, frames[:5] + frames[-5:]))):
                    if resumed_from and times[0] - resumed_from > _MAX_RESUME_JUMP:
                        self._report_gap(batch, resumed_from, times[0])
                    resumed_from = None
                    newest = max(times[-1], newest or times[-1])
                    batch.position = {"jetstream": {"time": newest}}
                    heard_at = now
                    is_current = now - times[-1] <= _MAX_LAG
                self.read_until = now if is_current or now - heard_at >= _MIN_IDLE else None
                yield batch

    def _connect(self, cursor: int | None) -> ClientConnection:
        path = self.address.path.rstrip("/") or "/subscribe"
        is_xrpc = path.startswith("/xrpc/")
        other_names = {new: old for old, new in _XRPC_NAMES.items()}
        query = [(other_names.get(name, name), value) for name, value in parse_qsl(self.address.query)]
        if "wantedCollections" not in dict(query):
            query += [("wantedCollections", name) for name in _DEFAULT_COLLECTIONS]
        if cursor is not None:
            query = [*(pair for pair in query if pair[0] != "cursor"), ("cursor", str(cursor))]
        if is_xrpc:
            query = [(_XRPC_NAMES.get(name, name), value) for name, value in query]
        return connect(
            self.address._replace(path=path, query=urlencode(query)).geturl(),
            subprotocols=[_XRPC_PROTOCOL] if is_xrpc else None,
            max_size=self.reading.max_record_bytes,
            close_timeout=1,
        )

    def _unreachable(self, error: Exception) -> str:
        """The message for a failure. An error's own text may hold the address, with its password."""
        if isinstance(error, InvalidStatus):
            return f"{self.name} answered {error.response.status_code}"
        return f"{self.name} is unreachable ({getattr(error, 'strerror', None) or type(error).__name__})"

    def _batch(self, frames: list[bytes]) -> Batch:
        places = range(self._frames + 1, self._frames + 1 + len(frames))
        self._frames += len(frames)
        batch = validate(message_chunk(frames, f"{self.name} frame", places, self.reading), self.reading)
        for frame in frames:
            if b'"deleted"' in frame:
                with suppress(ValueError):
                    batch.deleted.append(checked_name(bluesky.deleted_account(from_json(frame)), self.reading))
        return batch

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


def _time_of(frame: bytes) -> int | None:
    """When the server saw a frame's event, or None if the frame does not say."""
    with suppress(ValueError):
        return bluesky.time_of(from_json(frame))
    return None
