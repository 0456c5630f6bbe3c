"""Runs the command in a fork of a process that has done its imports, which are most of a short run's time."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["tests.support.warm"])


def forked(arguments, timeout):
    with tempfile.TemporaryDirectory() as folder:
        outputs = Path(folder, "out"), Path(folder, "err")
        child = _FORKS.Process(target=_command, args=[arguments, dict(os.environ), outputs])
        with patch.dict(os.environ, PYTHONPATH=str(Path(__file__).parents[2])):
            child.start()
        child.join(timeout)
        if child.exitcode is None:
            child.kill()
            raise subprocess.TimeoutExpired(arguments, timeout)
        return subprocess.CompletedProcess(arguments, child.exitcode, *(file.read_bytes() for file in outputs))


def _command(arguments, environment, outputs):
    from shiftwatch.monitor.commands.cli import main

    os.environ.clear()
    os.environ.update(environment)
    for number, file in enumerate(outputs, 1):
        os.dup2(os.open(file, os.O_WRONLY | os.O_CREAT), number)
    sys.argv = arguments
    main()
