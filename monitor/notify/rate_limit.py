"""The token bucket that limits how often one sink notifies people."""

import time

from shiftwatch.connectors.sinks.sink import Entry, raised

BURST = 3
"""Notifications that a sink for people may get at once: the size of the bucket."""
SECONDS_PER_NOTIFICATION = 60.0
"""Time for the bucket to regain one token. Alerts that pile up meanwhile are sent as one digest."""


class RateLimit:
    """One token pays for one alert, or for a digest of all that wait, however many requests that takes."""

    def __init__(self) -> None:
        self._tokens = float(BURST)
        self._refilled_at = time.monotonic()
        self._paid_through = 0

    def admitted(self, waiting: list[Entry], is_ending: bool) -> list[Entry]:
        """Returns the next record, all the records as one digest, or none for now."""
        now = time.monotonic()
        self._tokens = min(self._tokens + (now - self._refilled_at) / SECONDS_PER_NOTIFICATION, BURST)
        self._refilled_at = now
        if self._is_free(waiting[0]) or len(raised(waiting)) <= self._tokens:
            return waiting[:1]
        return waiting if self._tokens >= 1 or is_ending else []

    def charge(self, admitted: list[Entry]) -> None:
        """Called once the first of the admitted records has been sent."""
        if not self._is_free(admitted[0]):
            self._tokens -= 1
            self._paid_through = admitted[-1].number

    def _is_free(self, entry: Entry) -> bool:
        """The end of an incident disturbs nobody, so it needs no token."""
        return entry.number <= self._paid_through or not raised([entry])
