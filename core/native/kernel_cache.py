"""Chooses the folder in which numba keeps compiled kernels.

numba notices only a change to a kernel's own file, but kernels call each other and read each other's constants. So the
folder is named for a hash of the whole core's source, and no version ever loads another version's code.
"""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

_CORE = Path(__file__).parents[1]


def cached_jit(function: Callable[..., Any], **options: Any) -> Any:
    """Applies `numba.njit`, with its cache in `folder`. The program's other numba functions keep their own cache."""
    usual = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder())
    try:
        return numba.njit(cache=folder() is not None, **options)(function)
    finally:
        numba.config.CACHE_DIR = usual


@cache
def folder() -> Path | None:
    """The first of the possible folders that is writable, if any.

    numba ignores a folder that it cannot write to, such as one in a container image. Its kernels are therefore copied.
    """
    name = f"kernels-{_fingerprint()}"
    passed_over: list[Path] = []
    for path in (root / name for root in _roots()):
        with suppress(OSError):
            if not path.exists():
                _create(path, passed_over)
            tempfile.TemporaryFile(dir=path).close()
            return path
        passed_over.append(path)
    return None


def _create(path: Path, sources: list[Path]) -> None:
    """Makes a folder with the kernels of the first source that exists. Other processes see all of them or none."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        draft = Path(scratch, path.name)
        draft.mkdir()
        source = next(filter(os.path.isdir, sources), draft)
        for file in list(source.glob("*/*.nb[ci]")):
            (draft / file.parent.name).mkdir(exist_ok=True)
            shutil.copyfile(file, draft / file.relative_to(source))
        # This fails if another process was quicker.
        with suppress(OSError):
            draft.rename(path)


def _fingerprint() -> str:
    """A short hash of the names and contents of the core's files."""
    digest = hashlib.sha256()
    for file in sorted(_CORE.rglob("*.py")):
        digest.update(bytes(file.relative_to(_CORE)) + hashlib.sha256(file.read_bytes()).digest())
    return digest.hexdigest()[:16]


def _roots() -> Iterator[Path]:
    """The places in which the folder may go, in order of preference."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    yield _CORE / "__pycache__"
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "shiftwatch")
    # A container with a read-only root can still write to /dev/shm.
    for shared in (os.environ.get("TMPDIR") or "/tmp", "/dev/shm"):
        private = Path(shared, f"shiftwatch-{os.getuid()}")
        with suppress(OSError):
            private.mkdir(0o700, exist_ok=True)
            # The cache holds code that gets run, so the folder must belong to this user.
            if private.lstat().st_uid == os.getuid() and not private.is_symlink():
                yield private
