"""Logs the progress of numba's compiling, and tells commands whether it is going on."""

import logging
import time
from math import inf
from typing import Any

from numba.core import event

log = logging.getLogger(__name__)

_PROGRESS_SECONDS = 10
"""The time between messages while compiling goes on."""


class _Announcer(event.Listener):  # type: ignore[misc]
    """Logs when numba first compiles, and now and then how far it has got. It counts the compilations in progress."""

    running = 0
    done = 0
    logged_at = -inf
    ended_at = -inf

    def on_start(self, _: Any) -> None:
        self.running += 1
        if self.logged_at == -inf:
            log.info("Compiling for this machine. Each part is compiled once, and all of them take a minute or two.")
        elif time.monotonic() - self.logged_at > _PROGRESS_SECONDS:
            log.info(f"Still compiling. Functions done so far: {self.done}.")
        else:
            return
        self.logged_at = time.monotonic()

    def on_end(self, _: Any) -> None:
        self.running -= 1
        self.done += 1
        self.ended_at = time.monotonic()


_announcer = _Announcer()


def report_progress() -> None:
    """Starts listening for numba's compilations."""
    event.register("numba:compile", _announcer)


def busy(within: float = 0.0) -> bool:
    """Whether a kernel is being compiled now, or was `within` this number of seconds."""
    return _announcer.running > 0 or time.monotonic() - _announcer.ended_at < within
