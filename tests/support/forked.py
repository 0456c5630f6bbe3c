"""Runs the command in a fork of a process that has done its imports, which are most of a short run's time."""

import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["tests.support.warm"])


class Forked:
    """As much of `subprocess.Popen` as the tests use. Output is appended to the two files."""

    def __init__(self, command, outputs):
        self.args, self._child = command, _FORKS.Process(target=_command, args=[command, dict(os.environ), outputs])
        for file in outputs:
            file.touch()
        with patch.dict(os.environ, PYTHONPATH=str(Path(__file__).parents[2])):
            self._child.start()
        self.pid = self._child.pid

    def poll(self):
        return self._child.exitcode

    returncode = property(poll)

    def wait(self, timeout=None):
        self._child.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)


def forked(command, timeout):
    with tempfile.TemporaryDirectory() as folder:
        child = Forked(command, outputs := (Path(folder, "out"), Path(folder, "err")))
        try:
            return subprocess.CompletedProcess(command, child.wait(timeout), *(file.read_bytes() for file in outputs))
        finally:
            child.send_signal(signal.SIGKILL)


def _command(command, environment, outputs):
    from shiftwatch.monitor.commands.cli import main

    os.environ.clear()
    os.environ.update(environment)
    for number, file in enumerate(outputs, 1):
        os.dup2(os.open(file, os.O_WRONLY | os.O_APPEND), number)
    sys.argv = command
    main()
