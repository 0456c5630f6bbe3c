"""Chooses the state folder of a live source that has no --state. Two sources never share one."""

import os
from contextlib import closing, suppress
from itertools import count
from pathlib import Path
from typing import Any

from shiftwatch.connectors.errors import InputError, RunError
from shiftwatch.monitor.state.checkpoint import Checkpoint
from shiftwatch.monitor.state.folder import Folder

ROOT = Path(".shiftwatch")
JETSTREAM = "jetstream"
"""The source of every Jetstream host, since all send the same events."""
_SOURCE_FILE = "source"
"""The file that says whose a folder is: `JETSTREAM`, or "file" and a path from the working directory."""


def for_file(path: str) -> Path:
    return _claimed(Path(path).name, f"file {os.path.relpath(path)}")


def for_jetstream(host: str) -> Path:
    return _claimed(host, JETSTREAM)


def for_serve() -> Path:
    return ROOT / "serve"


def _claimed(name: str, source: str) -> Path:
    """Returns the source's folder. A new one is called `name`, with a number if that is taken."""
    name = "".join(letter if letter.isalnum() or letter in "_.-" else "-" for letter in name)
    if _source_of(ROOT / name, source) == source:
        return ROOT / name
    folders = sorted(path for path in ROOT.glob("*") if path.is_dir() and path.name not in (name, "serve"))
    own = []
    for folder in folders:
        # A folder that is in use, or is of a newer format, belongs to another monitor.
        with suppress(InputError, RunError):
            own += [folder] if _source_of(folder, source) == source else []
    if len(own) > 1:
        raise InputError(f"{' and '.join(map(str, own))} each have state from this source; choose one with --state")
    if own:
        return own[0]
    for number in count(1):
        folder = ROOT / (name if number == 1 else f"{name}-{number}")
        if folder != for_serve() and not folder.exists():
            break
    try:
        ROOT.mkdir(mode=0o700, exist_ok=True)
        folder.mkdir(mode=0o700)
    except OSError as error:
        if ROOT.is_dir() and isinstance(error, FileExistsError):
            # Another process has just taken that name.
            return _claimed(name, source)
        raise InputError(f"{ROOT} cannot hold the state: {error.strerror}; choose a folder with --state") from None
    _note_source(folder, source)
    return folder


def _source_of(folder: Path, wanted: str) -> str | None:
    """Whose a folder is. One that does not say is the `wanted` source's if its checkpoints were read from that."""
    with suppress(FileNotFoundError, NotADirectoryError):
        return os.fsdecode((folder / _SOURCE_FILE).read_bytes())
    if not any(folder.glob("journal-*")) and not any(folder.glob("snapshot-*")):
        return None
    with closing(Folder(folder)) as stored:
        checkpoints = stored.load(repair=False)
    if checkpoints and _was_read_from(Checkpoint.unpacked(checkpoints[-1]).position, wanted):
        _note_source(folder, wanted)
        return wanted
    return None


def _was_read_from(position: dict[str, Any], source: str) -> bool:
    if source == JETSTREAM:
        return JETSTREAM in position
    path = Path(source.removeprefix("file "))
    read = [Path(own) for bookmark in position.get("files", ()) for own in bookmark["paths"]]
    # The working directory may have moved, with the file and the state.
    return any(
        own == path.resolve() or (own.parts[-len(path.parts) :] == path.parts and not own.exists()) for own in read
    )


def _note_source(folder: Path, source: str) -> None:
    (folder / _SOURCE_FILE).touch(mode=0o600)
    (folder / _SOURCE_FILE).write_bytes(os.fsencode(source))
