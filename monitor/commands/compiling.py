"""Follows numba's compiling: logs its progress, gets a second core to help, and says whether it is going on."""

import logging
import os
import sys
import time
from contextlib import suppress
from math import inf
from subprocess import DEVNULL, PIPE, Popen
from typing import Any

from numba.core import event

from shiftwatch.connectors import memory
from shiftwatch.core.native import kernel_cache

log = logging.getLogger(__name__)

_PROGRESS_SECONDS = 10
"""The time between messages while compiling goes on."""
_MIN_MEMORY_FOR_TWO = 2**31
"""With fewer bytes than this, a second process might take what the first needs."""


class _Announcer(event.Listener):  # type: ignore[misc]
    """Logs when numba first compiles, and now and then how far it has got. It counts the compilations in progress."""

    running = 0
    done = 0
    logged_at = -inf
    ended_at = -inf
    wants_help = False
    helper: Popen[bytes] | None = None

    def on_start(self, _: Any) -> None:
        self.running += 1
        if self.logged_at == -inf:
            log.info("Compiling for this machine. Each part is compiled once, and all of them take a minute or two.")
            self.helper = _start_helper() if self.wants_help else None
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


def _start_helper() -> Popen[bytes] | None:
    """numba compiles one function at a time in a process, but finds on disk what another process has compiled."""
    if (os.cpu_count() or 1) > 1 and memory.available() >= _MIN_MEMORY_FOR_TWO and kernel_cache.folder():
        command = [sys.executable, "-P", "-m", f"{__package__}.compile_ahead"]
        with suppress(OSError):
            return Popen(command, stdin=PIPE, stdout=DEVNULL, stderr=DEVNULL)
    return None


def report_progress(wants_help: bool) -> None:
    """Starts listening for numba's compilations. With `wants_help`, the first one starts a second process."""
    _announcer.wants_help = wants_help
    event.register("numba:compile", _announcer)


def busy(within: float = 0.0) -> bool:
    """Whether a kernel is being compiled now, or was `within` this number of seconds."""
    return _announcer.running > 0 or time.monotonic() - _announcer.ended_at < within
