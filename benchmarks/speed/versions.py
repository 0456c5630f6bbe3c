"""The working copy and the last release, to be run side by side."""

import os
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any, NamedTuple

from benchmarks.harness.processes import SHIFTWATCH
from benchmarks.harness.releases import RELEASES, installed

RELEASE = RELEASES[-1]
_REPEATS = 3


class Version(NamedTuple):
    command: list[object]
    env: Mapping[str, str]

    def run(self, *arguments: object, **options: Any) -> None:
        command = list(map(str, [*self.command, *arguments]))
        subprocess.run(command, env=self.env, check=True, capture_output=True, **options)

    def python(self, program: str, *arguments: object) -> str:
        command = [sys.executable, "-c", program, *map(str, arguments)]
        return subprocess.run(command, env=self.env, check=True, capture_output=True, text=True).stdout


OURS = Version([SHIFTWATCH], os.environ)


@cache
def released() -> Version:
    release = installed(RELEASE)
    version = Version(release.command(), release.env)
    version.run("compile")
    return version


def in_turn(measures: Iterable[Callable[[], float]]) -> list[float]:
    """The median of each measure. They take turns, so that a slow spell of the machine falls on all."""
    measures = list(measures)
    taken = [[measure() for measure in measures] for _ in range(_REPEATS)]
    return [statistics.median(own) for own in zip(*taken, strict=True)]
