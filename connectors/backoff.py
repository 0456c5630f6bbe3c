"""Exponential backoff between retries."""

import random
from collections.abc import Iterator

_MIN_DELAY_SECONDS = 0.25
"""The wait before the first retry."""
_MAX_DELAY_SECONDS = 15.0
"""The longest wait, which bounds how late a service's recovery is noticed."""


def delays() -> Iterator[float]:
    """Yields waits in seconds without end, each about twice the last, up to the maximum.

    Each is shortened at random by up to half, so that clients which failed together do not retry together.
    """
    delay = _MIN_DELAY_SECONDS
    while True:
        yield round(delay * random.uniform(0.5, 1), 2)
        delay = min(2 * delay, _MAX_DELAY_SECONDS)
