"""Exponential backoff between retries."""

from collections.abc import Iterator

_MIN_DELAY_SECONDS = 0.25
"""The wait before the first retry."""
_MAX_DELAY_SECONDS = 15.0
"""The longest wait, which bounds how late a service's recovery is noticed."""


def delays() -> Iterator[float]:
    """Yields waits in seconds without end, each twice the last, up to the maximum."""
    delay = _MIN_DELAY_SECONDS
    while True:
        yield delay
        delay = min(2 * delay, _MAX_DELAY_SECONDS)
