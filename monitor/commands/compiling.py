"""What a command does while numba compiles the kernels: it logs the progress, and starts a helper process."""

import logging
import os
import subprocess
import sys
import time
from contextlib import suppress
from math import inf
from typing import Any

from numba.core import event

from shiftwatch.connectors import memory
from shiftwatch.connectors.background import in_background
from shiftwatch.core.native import kernel_cache

log = logging.getLogger(__name__)


_PROGRESS_SECONDS = 10
"""The time between messages while compiling goes on."""
_MIN_HELPER_MEMORY = 3000 * memory.MEGABYTE
"""The least memory for starting the helper. It takes about 450 MB, and by default the monitor may use four fifths."""


class _Announcer(event.Listener):  # type: ignore[misc]
    """Logs when numba first compiles, and now and then how far it has got. It counts the compilations in progress."""

    running, done, logged_at, ended_at = 0, 0, -inf, -inf
    wants_helper = False

    def call_helper(self) -> None:
        """Starts the helper, if one is wanted and this is the first call."""
        wanted, self.wants_helper = self.wants_helper, False
        if wanted and (helper := _start_helper()):
            in_background(helper.wait, "compile helper")

    def on_start(self, _: Any) -> None:
        self.running += 1
        if self.logged_at == -inf:
            log.info("Compiling for this machine. Each part is compiled once, and all of them take under a minute.")
            self.call_helper()
        elif time.monotonic() - self.logged_at > _PROGRESS_SECONDS:
            log.info(f"Still compiling. Functions done so far: {self.done}.")
        else:
            return
        self.logged_at = time.monotonic()

    def on_end(self, _: Any) -> None:
        self.running, self.done, self.ended_at = self.running - 1, self.done + 1, time.monotonic()


_announcer = _Announcer()


def _start_helper() -> subprocess.Popen[bytes] | None:
    """Starts `compile_helper`, given a core, memory and a folder to share. It ends when its input is closed."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if cores > 1 and memory.available() >= _MIN_HELPER_MEMORY and kernel_cache.folder():
        # -P keeps the working folder out of the import path. If the helper fails, this process compiles everything.
        command, nowhere = [sys.executable, "-P", "-m", f"{__package__}.compile_helper"], subprocess.DEVNULL
        with suppress(OSError):
            return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=nowhere, stderr=nowhere)
    return None


def report_progress(wants_helper: bool) -> None:
    """Starts listening for numba's compilations. On a first run the helper starts now, while this process imports."""
    _announcer.wants_helper = wants_helper
    if wants_helper and kernel_cache.is_empty():
        _announcer.call_helper()
    for kind in ("numba:compile", kernel_cache.WAITING):
        event.register(kind, _announcer)


def busy(within: float = 0.0) -> bool:
    """Whether a kernel is being compiled now, or was `within` this number of seconds."""
    return _announcer.running > 0 or time.monotonic() - _announcer.ended_at < within
