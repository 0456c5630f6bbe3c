"""Opens the source that `watch` is given. Kafka is not among these sources, since it has a run loop of its own."""

from collections.abc import Sequence
from pathlib import Path

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.sources.files import Files
from shiftwatch.connectors.sources.pipe import Pipe
from shiftwatch.connectors.sources.source import Source
from shiftwatch.connectors.wire.events import Reading

NOT_A_SOURCE = "a source is not understood; expected a path, -, kafka://HOST:PORT/TOPIC or jetstream+wss://HOST"


def open_source(addresses: Sequence[str], reading: Reading, follow: bool) -> Source:
    paths, sources = list[Path](), list[Source]()
    for address in addresses:
        if address.startswith("jetstream+"):
            from shiftwatch.connectors.sources.jetstream import Jetstream

            sources.append(Jetstream(address, reading))
        elif "://" in address:
            raise InputError(NOT_A_SOURCE)
        elif address == "-" or Path(address).is_fifo() or Path(address).is_char_device():
            sources.append(Pipe(address, reading))
        else:
            paths.append(Path(address))
    if paths:
        sources.append(Files(paths, reading, follow, threaded=True))
    if len(sources) > 1:
        raise InputError("only files can be read together: other sources have no common order")
    return sources[0]


def shown(*addresses: str) -> str:
    """What messages call these sources."""
    return ", ".join("stdin" if address == "-" else address for address in addresses)
