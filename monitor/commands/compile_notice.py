"""Tells the user when numba is compiling the kernels, as it must on a first run."""

import logging
from typing import Any

from numba.core import event

log = logging.getLogger(__name__)


class _Announcer(event.Listener):  # type: ignore[misc]
    """Logs one message when numba first compiles, and counts the compilations in progress."""

    announced, running = False, 0

    def on_start(self, _: Any) -> None:
        self.running += 1
        if not self.announced:
            self.announced = True
            log.info("Compiling the detectors for this machine. It happens once, and takes about a minute.")

    def on_end(self, _: Any) -> None:
        self.running -= 1


_announcer = _Announcer()


def prepare() -> None:
    """Starts listening for numba's compilations."""
    event.register("numba:compile", _announcer)


def busy() -> bool:
    """Whether a kernel is being compiled now."""
    return _announcer.running > 0
