"""Encodes a checkpoint as bytes: a format version, a checksum, a JSON tree, and the arrays that the tree refers to.

Only plain data is encoded, so nothing read from a checkpoint is ever executed.
"""

import json
import struct
import zlib
from functools import partial, reduce
from importlib.metadata import version
from typing import Any

import numpy as np
import zstandard

from shiftwatch.connectors.errors import InputError
from shiftwatch.core.native.arrays import Array, Immutable
from shiftwatch.monitor.state.migrations import Subject, migrated
from shiftwatch.monitor.state.migrations.to_format_5 import untagged

FORMAT = 5
"""The stored format that this version writes. `migrations` has a step from each earlier one."""
VERSION = version("shiftwatch")
_EARLY_VERSION = "0.1.0"
"""The version of the releases that wrote formats 1 to 3, whose state does not name a version."""
_FIRST_NAMED_FORMAT = 4
"""The first format that names the version that wrote it."""
_FIRST_PLAIN_FORMAT = 5
"""The first format in which a dictionary is a plain JSON object."""
_ARRAY = "$array"
"""The only key of the JSON object that stands for an array. Its value is the array's type and shape."""
_MAGIC = b"SHFW"
_HEADER = struct.Struct("<4sIQQI")
"""Magic, format, the sizes of the body and of its JSON, and a CRC-32 of all but itself.

The body is the version that wrote it, as a length byte and ASCII, and then the JSON and the arrays, compressed. Every
later format must keep the header and the version where they are, so that this release can say why it refuses one.
"""
_CHUNK_BYTES = 2**23
"""Bytes of an array that are given to the compressor in one call."""
_SMALL_BYTES = 2**12
"""Up to this size, copying an array is quicker than taking a view of its bytes."""


class Damaged(Exception):
    """The bytes are not an intact checkpoint."""

    pass


def newer_format(where: object, found: int, writer: str | None = None) -> InputError:
    """Returns the error for state whose format `found` is newer than this version reads."""
    wanted = f" from {VERSION} to {writer}, which wrote the state, or later" if writer else f" from {VERSION}"
    problem = f"{where} is in state format {found}, but this Shiftwatch reads up to {FORMAT}"
    return InputError(f"{problem}; upgrade it{wanted}")


class Frozen:
    """A copy of a value, to be packed later. Making the copy is quick, and compressing it is not.

    The value is JSON data, so a dictionary's keys are text. It may also hold NumPy's arrays and numbers.
    """

    def __init__(self, value: Any) -> None:
        self._arrays: list[Array] = []
        self._tree = json.dumps(value, default=partial(_encoded, self._arrays), separators=(",", ":"))

    def packed(self, awaited: bool = False) -> bytes:
        """Compresses the value. Call this only once, since each array is released as it is packed.

        `awaited` means that the run loop is waiting for the result. A large value then uses two threads.
        """
        threads = 2 * (awaited and sum(array.nbytes for array in self._arrays) > _CHUNK_BYTES)
        tree = self._tree.encode()
        compressor = zstandard.ZstdCompressor(level=1, threads=threads).compressobj()
        pieces = [bytes([len(VERSION)]), VERSION.encode(), compressor.compress(tree)]
        self._arrays.reverse()
        while self._arrays:
            array = self._arrays.pop()
            if array.nbytes <= _SMALL_BYTES:
                pieces.append(compressor.compress(array.tobytes()))
                continue
            data = np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
            pieces += (compressor.compress(data[at : at + _CHUNK_BYTES]) for at in range(0, len(data), _CHUNK_BYTES))
        pieces.append(compressor.flush())
        head = _HEADER.pack(_MAGIC, FORMAT, sum(map(len, pieces)), len(tree), 0)[:-4]
        checksum = reduce(lambda total, piece: zlib.crc32(piece, total), pieces, zlib.crc32(head))
        return b"".join([head, struct.pack("<I", checksum), *pieces])


def pack(value: Any) -> bytes:
    return Frozen(value).packed()


def checked_size(data: memoryview) -> int:
    """Returns the size of the checkpoint that `data` starts with. Raises if it is damaged or too new."""
    if len(data) < _HEADER.size:
        raise Damaged
    magic, found, size, _, checksum = _HEADER.unpack_from(data)
    body = data[_HEADER.size : _HEADER.size + size]
    if magic != _MAGIC or checksum != zlib.crc32(body, zlib.crc32(data[: _HEADER.size - 4])):
        raise Damaged
    if found > FORMAT:
        raise newer_format("a checkpoint", found, version_of(data))
    return _HEADER.size + int(size)


def unpack(data: bytes | memoryview) -> Any:
    checked_size(memoryview(data))
    with _body(data) as body:
        decoded = _decoded if format_of(data) >= _FIRST_PLAIN_FORMAT else _decoded_tagged
        return json.loads(body.read(_HEADER.unpack_from(data)[3]), object_hook=partial(decoded, body))


def starts_with_key(data: bytes, key: str) -> bool:
    """Whether `data` is a dictionary whose first key is this. Only its start is read."""
    checked_size(memoryview(data))
    start = b"{" + json.dumps(key).encode()
    with _body(data) as body:
        return body.read(len(start)) == start


def _body(data: bytes | memoryview) -> zstandard.ZstdDecompressionReader:
    start = _HEADER.size + (1 + data[_HEADER.size] if format_of(data) >= _FIRST_NAMED_FORMAT else 0)
    return zstandard.ZstdDecompressor().stream_reader(memoryview(data)[start:])


def unpack_migrated(subject: Subject, data: bytes | memoryview) -> Any:
    """Unpacks what any release has packed, and returns it in the current format."""
    return migrated(subject, unpack(data), format_of(data))


def format_of(data: bytes | memoryview) -> int:
    return int(_HEADER.unpack_from(data)[1])


def version_of(data: bytes | memoryview) -> str:
    """Returns the version of Shiftwatch that packed `data`."""
    if format_of(data) < _FIRST_NAMED_FORMAT:
        return _EARLY_VERSION
    return bytes(data[_HEADER.size + 1 : _HEADER.size + 1 + data[_HEADER.size]]).decode("ascii", "replace")


def _encoded(arrays: list[Array], value: Any) -> Any:
    """Returns JSON data for a NumPy value. An array is replaced by its type and shape, and is appended to `arrays`."""
    if isinstance(value, np.ndarray):
        arrays.append(value if isinstance(value, Immutable) else value.copy())
        return {_ARRAY: (value.dtype.str, value.shape)}
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"a {type(value).__name__} cannot be stored")


def _decoded(body: Any, node: dict[str, Any]) -> Any:
    """Decodes one JSON object. The arrays are in `body`, in the order in which the JSON names them."""
    return _read_array(body, *node[_ARRAY]) if _ARRAY in node else node


def _decoded_tagged(body: Any, node: dict[str, Any]) -> Any:
    return _read_array(body, *node["array"]) if "array" in node else untagged(node)


def _read_array(body: Any, dtype: str, shape: list[int]) -> Array:
    array = np.empty(shape, dtype)
    if array.dtype.hasobject or (array.size and body.readinto(array) != array.nbytes):
        raise Damaged
    return array
