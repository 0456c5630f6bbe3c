"""Console output: logs and a progress bar on standard error, and aligned tables."""

import logging
import os
import sys
import threading
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.wire.printable import printable
from shiftwatch.monitor.settings.options import InputSettings

_SECONDS_BEFORE_PROGRESS = 0.7
"""Time before the progress bar appears, so that quick work shows none."""


class _Stderr(logging.Handler):
    """Writes log messages to standard error, with unprintable characters made safe."""

    def emit(self, record: logging.LogRecord) -> None:
        trace = "".join(traceback.format_exception(record.exc_info[1])).splitlines() if record.exc_info else []
        sys.stderr.write("".join(f"{printable(line)}\n" for line in [record.getMessage(), *trace]))
        sys.stderr.flush()


def start_logging() -> None:
    """Shows only Shiftwatch's own log. Libraries' messages are for programmers, and may hold secret URLs."""
    logging.getLogger().addHandler(logging.NullHandler())
    ours = logging.getLogger("shiftwatch")
    ours.handlers, ours.propagate = [_Stderr()], False
    ours.setLevel(logging.INFO)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")


def check_outputs(outputs: Mapping[str, Path | None], sources: Iterable[Path] = ()) -> None:
    """Raises if an option's file cannot be written, or would spoil a source or another output. Call this early."""
    uses = {source.resolve(): "a source" for source in sources}
    for option, path in outputs.items():
        if not path:
            continue
        if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
            raise InputError(f"{path} cannot be written: it is a folder, or its folder is missing or read-only")
        use = uses.setdefault(path.resolve(), option)
        if use != option and (path.is_file() or not path.exists()):
            raise InputError(f"{path} cannot be both {use} and {option}")


def final_outputs(settings: InputSettings) -> dict[str, Path | None]:
    """The files that are written once the input has ended, by their options."""
    return {"--report": settings.report, "--csv": settings.csv, "--ratings": settings.ratings}


@contextmanager
def progress(measure: Callable[[], tuple[int, int]] | None) -> Iterator[None]:
    """Shows a progress bar on a terminal if the work takes long. `measure` returns the amount done and the total."""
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


def aligned(rows: list[list[str]]) -> list[str]:
    """Formats rows of cells as lines with aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
