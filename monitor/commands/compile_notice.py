"""Tells the user when numba is compiling the kernels, as it must on a first run."""

import logging
import time
from math import inf
from typing import Any

from numba.core import event

log = logging.getLogger(__name__)


class _Announcer(event.Listener):  # type: ignore[misc]
    """Logs one message when numba first compiles, and counts the compilations in progress."""

    announced, running, ended_at = False, 0, -inf

    def on_start(self, _: Any) -> None:
        self.running += 1
        if not self.announced:
            self.announced = True
            log.info("Compiling the detectors for this machine. It happens once, and takes about a minute.")

    def on_end(self, _: Any) -> None:
        self.running, self.ended_at = self.running - 1, time.monotonic()


_announcer = _Announcer()


def prepare() -> None:
    """Starts listening for numba's compilations."""
    event.register("numba:compile", _announcer)


def busy(within: float = 0.0) -> bool:
    """Whether a kernel is being compiled now, or was `within` this number of seconds."""
    return _announcer.running > 0 or time.monotonic() - _announcer.ended_at < within
