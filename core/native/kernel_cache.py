"""Keeps compiled kernels on disk.

numba notices only a change to a kernel's own file, but kernels call each other and read each other's constants. So the
folder is named for a hash of the whole core's source, and no version ever loads another version's code. numba also
ignores a folder that it cannot write to, such as one in a container image. Here such a folder is read.
"""

import fcntl
import hashlib
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import cache
from glob import glob, iglob
from typing import Any

from numba.core import caching
from numba.core.runtime import rtsys

_CORE = os.path.dirname(os.path.dirname(__file__))
_MAX_WAIT_SECONDS = 30
"""The longest wait for another process to compile a kernel. It may have been paused."""


def fingerprint(root: str) -> str:
    """A short hash of the names and contents of all Python files under `root`."""
    digest = hashlib.sha256()
    for name in sorted(glob("**/*.py", root_dir=root, recursive=True)):
        with open(os.path.join(root, name), "rb") as source:
            digest.update(name.encode() + hashlib.sha256(source.read()).digest())
    return digest.hexdigest()[:16]


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """One kernel's cache, in numba's interface. It loads from any of the folders, and saves to the writable one.

    A process that must compile the kernel holds a lock until it has saved it. Others wait, and then load it.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._lock = function, ExitStack()

    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba's own method first imports all that the compiler needs. Running a kernel needs only its runtime.
        rtsys.initialize(context)
        if not (compiled := self._load(signature, context)):
            self._take_lock()
            if compiled := self._load(signature, context):
                self._lock.close()
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with self._lock, suppress(OSError):
            if path := folder():
                files = _cache_class(path)(self._function)
                try:
                    files.save_overload(signature, compiled)
                except Exception:
                    # The kernel's index of files is damaged, so it is emptied.
                    files.flush()
                    files.save_overload(signature, compiled)

    def _load(self, signature: Any, context: Any) -> Any:
        """A damaged file counts as missing. Unpickling it may raise any exception."""
        for path in filter(os.path.isdir, _folders()):
            with suppress(Exception):
                if compiled := _cache_class(path)(self._function)._load_overload(signature, context):
                    return compiled
        return None

    def _take_lock(self) -> None:
        self._lock.close()
        with suppress(OSError):
            if path := folder():
                name = os.path.join(path, f"{self._function.__module__}.{self._function.__name__}.lock")
                lock, deadline = self._lock.enter_context(open(name, "w")), time.monotonic() + _MAX_WAIT_SECONDS  # noqa: SIM115
                while time.monotonic() < deadline:
                    with suppress(BlockingIOError):
                        return fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    time.sleep(0.02)


@cache
def _cache_class(path: str) -> Any:
    """A class like numba's own cache of a function, whose files are in `path`."""

    class Locator(caching._CacheLocator):  # type: ignore[misc]
        def __init__(self, function: Any) -> None:
            self._function = function

        def get_cache_path(self) -> str:
            return os.path.join(path, self._function.__module__)

        def get_source_stamp(self) -> int:
            return 0

        def get_disambiguator(self) -> str:
            return str(self._function.__code__.co_firstlineno)

        @classmethod
        def from_function(cls, function: Any, _: str) -> Any:
            return cls(function)

    class Storage(caching.CompileResultCacheImpl):  # type: ignore[misc]
        _locator_classes = (Locator,)

        def reduce(self, compiled: Any) -> tuple[Any, ...]:
            """Leaves out the last item, the Python objects of the functions that the kernel calls.

            No kernel uses them, and loading them would import much of numba's compiler.
            """
            return *super().reduce(compiled)[:-1], ()

    return type("Cache", (caching.FunctionCache,), {"_impl_class": Storage})


@cache
def folder() -> str | None:
    """Creates and returns the folder to which kernels are saved, or returns None if there is nowhere to write."""
    for path in _folders():
        with suppress(OSError):
            os.makedirs(path, exist_ok=True)
            tempfile.TemporaryFile(dir=path).close()
            return path
    return None


def is_empty() -> bool:
    """Whether no kernel of this version has been saved in any of the folders."""
    return not any(any(iglob("*/*.nbc", root_dir=path)) for path in _folders())


@cache
def _folders() -> list[str]:
    name = f"kernels-{fingerprint(_CORE)}"
    return [os.path.join(root, name) for root in _roots()]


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
