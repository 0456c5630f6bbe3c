"""The memory that the process may use and does use."""

import ctypes
import os
import resource
import sys
from contextlib import suppress
from pathlib import Path

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
"""The files that hold a container's memory limit, under cgroup v2 and v1."""
MEGABYTE = 2**20


def give_back() -> None:
    """Returns freed memory to the system, where the C library can do that."""
    if malloc_trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        malloc_trim(0)


def available() -> int:
    """Returns the machine's memory in bytes, or the container's limit if that is less."""
    limits = [os.sysconf("SC_PHYS_PAGES") * resource.getpagesize()]
    for file in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    return min(limits)


def used() -> int:
    """Returns the process's resident memory in bytes, or its peak on a system without /proc."""
    with suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
