"""Where compiled kernels are kept, and the word that a first run must compile them."""

import logging
import os
import tempfile
from pathlib import Path
from typing import Any

from numba.core import config, event

log = logging.getLogger(__name__)


class _Announcer(event.Listener):  # type: ignore[misc]
    said, running = False, 0

    def on_start(self, _: Any) -> None:
        self.running += 1
        if not self.said:
            self.said = True
            log.info("Compiling the detectors for this machine. It happens once, and takes up to half a minute.")

    def on_end(self, _: Any) -> None:
        self.running -= 1


_announcer = _Announcer()


def prepare() -> None:
    """Call before importing any kernel. numba caches beside the package, or else in the user's cache folder."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~"))
    if not (os.access(Path(__file__).parent, os.W_OK) or os.access(home, os.W_OK) or "NUMBA_CACHE_DIR" in os.environ):
        private = Path(tempfile.gettempdir()) / f"shiftwatch-kernels-{os.getuid()}"
        private.mkdir(mode=0o700, exist_ok=True)
        # The cache is code, so it must be nobody else's.
        if private.lstat().st_uid == os.getuid() and not private.is_symlink():
            os.environ["NUMBA_CACHE_DIR"] = str(private)
    config.reload_config()
    event.register("numba:compile", _announcer)


def busy() -> bool:
    return _announcer.running > 0
