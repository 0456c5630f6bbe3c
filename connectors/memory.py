"""How much memory the process has, and uses."""

import os
import resource
import sys
from contextlib import suppress
from pathlib import Path

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
MEGABYTE = 2**20


def available() -> int:
    """Bytes: the machine's, or the container's if that is less."""
    limits = [os.sysconf("SC_PHYS_PAGES") * resource.getpagesize()]
    for file in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    return min(limits)


def used() -> int:
    """Resident bytes; where the system does not say, their peak."""
    with suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
