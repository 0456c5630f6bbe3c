"""Keeps compiled kernels on disk.

numba notices only a change to a kernel's own file, but kernels call each other and read each other's constants. So the
folder is named for a hash of the whole core's source, and no version ever loads another version's code. numba also
ignores a folder that it cannot write to, such as one in a container image. Here such a folder is read.
"""

import fcntl
import hashlib
import os
import pickle
import signal
import tempfile
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from glob import glob, iglob
from typing import IO, Any

from numba.core import caching, event, serialize
from numba.core.runtime import rtsys

_CORE = os.path.dirname(os.path.dirname(__file__))
_MAX_WAIT_SECONDS = 10
"""The longest wait for another process to compile a kernel. That process may have been paused."""
WAITING = "shiftwatch:wait"
"""The kind of numba event that lasts while this process waits for another to compile a kernel."""
save_errors: list[OSError] = []
"""Why kernels could not be saved. This process can still run them."""


@contextmanager
def interrupts_deferred() -> Iterator[None]:
    """Delays Ctrl-C to the end of the block. LLVM calls back into Python, and would ignore an exception there."""
    with ExitStack() as afterwards:
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            interrupts: list[int] = []
            # Only the main thread can set a handler, and only that thread is interrupted.
            with suppress(ValueError):
                signal.signal(signal.SIGINT, lambda number, _: interrupts.append(number))
                afterwards.callback(lambda: signal.raise_signal(signal.SIGINT) if interrupts else None)
                afterwards.callback(signal.signal, signal.SIGINT, signal.default_int_handler)
        yield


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
        if not (result := self._load(signature, context)):
            self._take_lock()
            if result := self._load(signature, context):
                self._lock.close()
        return result

    def save_overload(self, signature: Any, result: Any) -> None:
        with self._lock:
            try:
                self._save(signature, result)
            except OSError as error:
                save_errors.append(error)

    def _save(self, signature: Any, result: Any) -> None:
        if not (path := folder()):
            raise PermissionError("none is writable")
        files = _cache_class(path)(self._function)
        try:
            files._cache_file._load_index()
        except Exception:
            # The kernel's index of files is damaged, so it is emptied.
            files.flush()
        files.save_overload(signature, result)

    def _load(self, signature: Any, context: Any) -> Any:
        """A damaged file counts as missing. Unpickling it may raise any exception."""
        for path in filter(os.path.isdir, _folders()):
            with interrupts_deferred(), suppress(Exception):
                if result := _cache_class(path)(self._function)._load_overload(signature, context):
                    return result
        return None

    def _take_lock(self) -> None:
        """Takes the kernel's lock, or goes on without it after `_MAX_WAIT_SECONDS`."""
        self._lock.close()
        with suppress(OSError):
            if path := folder():
                name = os.path.join(path, f"{self._function.__module__}.{self._function.__name__}.lock")
                lock, deadline = self._lock.enter_context(open(name, "w")), time.monotonic() + _MAX_WAIT_SECONDS  # noqa: SIM115
                if not _try_lock(lock):
                    with event.trigger_event(WAITING):
                        while not _try_lock(lock) and time.monotonic() < deadline:
                            time.sleep(0.02)


def _try_lock(file: IO[str]) -> bool:
    with suppress(BlockingIOError):
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False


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

        def reduce(self, result: Any) -> tuple[int, bytes]:
            """A checksum, and numba's items without the last: the Python objects of the functions that are called.

            No kernel uses those, and loading them would import much of numba's compiler.
            """
            data = serialize.dumps((*super().reduce(result)[:-1], ()))
            return zlib.crc32(data), data

        def rebuild(self, context: Any, saved: tuple[int, bytes]) -> Any:
            """Returns None if the checksum is wrong. Damaged machine code would load, and then crash or miscount."""
            checksum, data = saved
            return super().rebuild(context, pickle.loads(data)) if zlib.crc32(data) == checksum else None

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
