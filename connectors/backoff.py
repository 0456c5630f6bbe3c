"""Waiting between attempts."""

from collections.abc import Iterator

_FIRST_SECONDS, _LONGEST_SECONDS = 0.25, 15.0


def delays() -> Iterator[float]:
    delay = _FIRST_SECONDS
    while True:
        yield delay
        delay = min(2 * delay, _LONGEST_SECONDS)
