"""The released commits, installed from git beside the working copy."""

import os
import subprocess
import sys
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
RELEASES = ("ea1aabf", "857a574", "b40c151")
"""Oldest first."""


@dataclass(frozen=True)
class Release:
    folder: Path

    @property
    def env(self):
        return os.environ | {"PYTHONPATH": str(self.folder)}

    def command(self, *arguments):
        return [sys.executable, self.folder / "bin" / "shiftwatch", *map(str, arguments)]

    def run(self, *arguments, status=0):
        return self._finished(self.command(*arguments), status)

    def python(self, program):
        return self._finished([sys.executable, "-c", program], 0)

    def _finished(self, command, status):
        done = subprocess.run(command, env=self.env, capture_output=True, text=True, timeout=500)
        assert done.returncode == status, done.stderr
        return done


@cache
def installed(commit):
    """It stays in build/releases, with its compiled kernels. It uses this environment's dependencies."""
    folder = ROOT / "build" / "releases" / commit
    if not folder.exists():
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
        if archive.returncode:
            pytest.skip(f"this clone does not have the commit {commit}")
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as work:
            subprocess.run(["tar", "-x", "-C", work], input=archive.stdout, check=True)
            install = "pip", "install", "--quiet", "--no-deps", "--target", Path(work, "installed"), work
            subprocess.run([sys.executable, "-m", *install], check=True)
            # Another test process may have finished first.
            with suppress(OSError):
                Path(work, "installed").rename(folder)
    release = Release(folder)
    assert release.python("import shiftwatch.core as core; print(core.__file__)").stdout.startswith(str(folder))
    return release


if __name__ == "__main__":
    for released in sys.argv[1:] or RELEASES:
        release = installed(released)
        subprocess.run(release.command("compile"), env=release.env, check=True)
