"""Chooses the folder in which compiled kernels are cached.

numba notices only a change to a kernel's own file, but kernels call each other and read each other's constants. So the
folder is named for a hash of the whole core's source, and no version ever loads another version's code.
"""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from glob import glob

_CORE = os.path.dirname(os.path.dirname(__file__))


def fingerprint(root: str) -> str:
    """A short hash of the names and contents of all Python files under `root`."""
    digest = hashlib.sha256()
    for name in sorted(glob("**/*.py", root_dir=root, recursive=True)):
        with open(os.path.join(root, name), "rb") as source:
            digest.update(name.encode() + hashlib.sha256(source.read()).digest())
    return digest.hexdigest()[:16]


@cache
def folder() -> str | None:
    """Creates and returns the cache folder, or returns None if there is nowhere to write."""
    name = f"kernels-{fingerprint(_CORE)}"
    for root in _roots():
        with suppress(OSError):
            os.makedirs(path := os.path.join(root, name), exist_ok=True)
            tempfile.TemporaryFile(dir=path).close()
            return path
    return None


def _roots() -> Iterator[str]:
    """The places in which the cache folder may go, in order of preference."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield chosen
    yield os.path.join(_CORE, "__pycache__")
    yield os.path.join(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "shiftwatch")
    with suppress(OSError):
        os.makedirs(private := os.path.join(tempfile.gettempdir(), f"shiftwatch-{os.getuid()}"), 0o700, exist_ok=True)
        # The cache holds code that gets run, so the folder must belong to this user.
        if os.lstat(private).st_uid == os.getuid() and not os.path.islink(private):
            yield private
