"""Standard error: logs, progress, and the word that a first run must compile."""

import logging
import os
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from numba.core import config, event

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.printable import printable

log = logging.getLogger(__name__)

_compiles = [0]
_SECONDS_BEFORE_PROGRESS = 0.7


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        sys.stderr.write(printable(record.getMessage()) + "\n")
        sys.stderr.flush()


def start_logging() -> None:
    """Libraries stay silent: their messages are for programmers, and may hold URLs that are secrets."""
    logging.getLogger().addHandler(logging.NullHandler())
    ours = logging.getLogger("shiftwatch")
    ours.handlers, ours.propagate = [_Stderr()], False
    ours.setLevel(logging.INFO)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")


def prepare_kernels() -> None:
    """Call before importing any kernel. numba caches beside the package, or else in the user's cache folder."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~"))
    if not (os.access(Path(__file__).parent, os.W_OK) or os.access(home, os.W_OK) or "NUMBA_CACHE_DIR" in os.environ):
        private = Path(tempfile.gettempdir()) / f"shiftwatch-kernels-{os.getuid()}"
        private.mkdir(mode=0o700, exist_ok=True)
        # The cache is code, so it must be nobody else's.
        if private.lstat().st_uid == os.getuid() and not private.is_symlink():
            os.environ["NUMBA_CACHE_DIR"] = str(private)
    config.reload_config()

    class Announcer(event.Listener):  # type: ignore[misc]
        said = False

        def on_start(self, _: Any) -> None:
            _compiles[0] += 1
            if not self.said:
                self.said = True
                log.info("Compiling the detectors for this machine. It happens once, and takes up to half a minute.")

        def on_end(self, _: Any) -> None:
            _compiles[0] -= 1

    event.register("numba:compile", Announcer())


def compiling() -> bool:
    return _compiles[0] > 0


def check_writable(*paths: Path | None) -> None:
    """Before long work, rather than after it."""
    for path in filter(None, paths):
        if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
            raise InputError(f"{path} cannot be written: it is a folder, or its folder is missing or read-only")


@contextmanager
def progress(measure: Callable[[], tuple[int, int]] | None) -> Iterator[None]:
    """A bar on a terminal, for work that turns out to be long. `measure` gives what is done, and the whole."""
    if measure is None or not sys.stderr.isatty():
        yield
        return
    done = threading.Event()

    def draw() -> None:
        if done.wait(_SECONDS_BEFORE_PROGRESS):
            return
        from rich.console import Console
        from rich.progress import Progress

        # Alerts are printed above the bar, unless they are bound for a pipe.
        console = Console(stderr=True, soft_wrap=True)
        with Progress(console=console, transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
            task = bar.add_task("Reading")
            while not done.wait(0.1):
                completed, total = measure()
                bar.update(task, completed=completed, total=total)

    thread = threading.Thread(target=draw, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
