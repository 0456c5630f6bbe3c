"""The word that a first run must compile the kernels."""

import logging
from typing import Any

from numba.core import event

log = logging.getLogger(__name__)


class _Announcer(event.Listener):  # type: ignore[misc]
    said, running = False, 0

    def on_start(self, _: Any) -> None:
        self.running += 1
        if not self.said:
            self.said = True
            log.info("Compiling the detectors for this machine. It happens once, and takes about a minute.")

    def on_end(self, _: Any) -> None:
        self.running -= 1


_announcer = _Announcer()


def prepare() -> None:
    event.register("numba:compile", _announcer)


def busy() -> bool:
    return _announcer.running > 0
