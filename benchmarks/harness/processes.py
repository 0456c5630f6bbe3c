"""Child processes on loopback: started, waited for, and stopped by their id."""

import os
import re
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self, TypeVar

import httpx

Value = TypeVar("Value")
BIN = Path(sys.executable).parent
SHIFTWATCH = str(BIN / "shiftwatch")
# Below those that the system hands out, one of which a client could take while a server starts or restarts.
_PORTS = range(15_000, 32_000)


def free_port() -> int:
    while True:
        port = secrets.choice(_PORTS)
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port


def wait_for(condition: Callable[[], Value], what: str, seconds: float = 90) -> Value:
    """The condition's first true value. A refused connection counts as not yet."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(OSError, httpx.TransportError):
            if value := condition():
                return value
        time.sleep(0.05)
    raise TimeoutError(f"waited {seconds:g} s for {what}")


class Process:
    """Its output is appended to `log` with the suffixes .out and .err."""

    def __init__(self, command: Sequence[object], log: Path, env: Mapping[str, str] | None = None) -> None:
        self.command, self.log, self.env = list(map(str, command)), log, env
        self.start()

    def start(self) -> None:
        with self.log.with_suffix(".out").open("ab") as out, self.log.with_suffix(".err").open("ab") as err:
            self.child = subprocess.Popen(
                self.command, stdin=subprocess.DEVNULL, stdout=out, stderr=err, env=self.env, cwd=self.log.parent
            )

    @property
    def out(self) -> str:
        return self.log.with_suffix(".out").read_text()

    @property
    def err(self) -> str:
        return self.log.with_suffix(".err").read_text()

    def stop(self, how: signal.Signals = signal.SIGTERM) -> int:
        self.child.send_signal(how)
        self.child.send_signal(signal.SIGCONT)
        try:
            return self.child.wait(40)
        except subprocess.TimeoutExpired:
            return self.stop(signal.SIGKILL)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop(signal.SIGKILL)


def resident_megabytes(pid: int, peak: bool = False) -> float:
    found = re.search(rf"Vm{'HWM' if peak else 'RSS'}:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) / 1024


def peak_megabytes(command: Sequence[object]) -> float:
    """Runs a command to its end, and returns its peak resident memory, as last seen while it ran."""
    peak = 0.0
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as child:
        while child.poll() is None:
            with suppress(OSError, TypeError):
                peak = resident_megabytes(child.pid, peak=True)
            time.sleep(0.02)
    if child.returncode:
        raise RuntimeError(f"{command} failed with status {child.returncode}")
    return peak


def uncompiled(folder: Path) -> dict[str, str]:
    """The environment for a copy of the package that has no compiled kernels."""
    root, without = Path(__file__).parents[2], shutil.ignore_patterns("kernels-*")
    shutil.copytree(root / "api", folder / "shiftwatch")
    for part in ("core", "connectors", "monitor"):
        shutil.copytree(root / part, folder / "shiftwatch" / part, ignore=without)
    return os.environ | dict.fromkeys(("PYTHONPATH", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "TMPDIR"), str(folder))
