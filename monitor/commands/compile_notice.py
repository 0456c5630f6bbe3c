"""Tells the user when numba is compiling the kernels, as it must on a first run."""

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

    running, done, told_at, ended_at = 0, 0, -inf, -inf

    def on_start(self, _: Any) -> None:
        self.running += 1
        if self.told_at == -inf:
            log.info("Compiling the detectors for this machine. It happens once, and takes up to a minute.")
        elif time.monotonic() - self.told_at > _PROGRESS_SECONDS:
            log.info(f"Still compiling; {self.done} functions are done.")
        else:
            return
        self.told_at = time.monotonic()

    def on_end(self, _: Any) -> None:
        self.running, self.done, self.ended_at = self.running - 1, self.done + 1, time.monotonic()


_announcer = _Announcer()


def prepare() -> None:
    """Starts listening for numba's compilations."""
    event.register("numba:compile", _announcer)


def busy(within: float = 0.0) -> bool:
    """Whether a kernel is being compiled now, or was `within` this number of seconds."""
    return _announcer.running > 0 or time.monotonic() - _announcer.ended_at < within
