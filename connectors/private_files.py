"""Files that only their owner may read: state, and rejected input."""

import os
import stat
from contextlib import suppress
from pathlib import Path


def private_opener(path: str, flags: int) -> int:
    """An `opener` for `open`, with which a new file gets the mode 0600."""
    return os.open(path, flags, 0o600)


def make_private(path: Path) -> None:
    """Takes every right to a file or folder from the group and from others, if it exists and is the user's own."""
    with suppress(FileNotFoundError, PermissionError):
        mode = path.stat().st_mode
        if stat.S_ISREG(mode) or stat.S_ISDIR(mode):
            path.chmod(mode & stat.S_IRWXU)
