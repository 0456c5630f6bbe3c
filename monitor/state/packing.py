"""A checkpoint as bytes: a format version, a checksum, a JSON tree, and the arrays that it refers to.

It takes only plain data, so nothing read from a checkpoint is ever run.
"""

import json
import struct
import zlib
from functools import reduce
from typing import Any

import numpy as np
import zstandard

from shiftwatch.connectors.errors import InputError
from shiftwatch.core.arrays import Array, Settled

FORMAT = 3
_MAGIC = b"SHFW"
_HEADER = struct.Struct("<4sIQQI")
"""Magic, format, the sizes of the compressed body and of the JSON that starts it, and a CRC-32 of all but itself."""
_PIECE = 2**23


class Damaged(Exception):
    pass


def newer_format(where: object, found: int) -> InputError:
    return InputError(f"{where} is in state format {found}, but this Shiftwatch reads up to {FORMAT}; upgrade it")


class Frozen:
    """A value as it was when this was made. That is quick, and packing it is left for later."""

    def __init__(self, value: Any) -> None:
        self._arrays: list[Array] = []
        self._tree = _tree(value, self._arrays)

    def packed(self, awaited: bool = False) -> bytes:
        """Once only: each array is let go as it is packed. One that is large and `awaited` takes two cores."""
        threads = 2 * (awaited and sum(array.nbytes for array in self._arrays) > _PIECE)
        tree = json.dumps(self._tree).encode()
        compressor = zstandard.ZstdCompressor(level=1, threads=threads).compressobj()
        pieces = [compressor.compress(tree)]
        self._arrays.reverse()
        while self._arrays:
            data = np.ascontiguousarray(self._arrays.pop()).reshape(-1).view(np.uint8).data
            pieces += (compressor.compress(data[at : at + _PIECE]) for at in range(0, len(data), _PIECE))
        pieces.append(compressor.flush())
        head = _HEADER.pack(_MAGIC, FORMAT, sum(map(len, pieces)), len(tree), 0)[:-4]
        checksum = reduce(lambda total, piece: zlib.crc32(piece, total), pieces, zlib.crc32(head))
        return b"".join([head, struct.pack("<I", checksum), *pieces])


def pack(value: Any) -> bytes:
    return Frozen(value).packed()


def checked_size(data: memoryview) -> int:
    """The size of the intact checkpoint that `data` starts with."""
    if len(data) < _HEADER.size:
        raise Damaged
    magic, version, size, _, checksum = _HEADER.unpack_from(data)
    body = data[_HEADER.size : _HEADER.size + size]
    if magic != _MAGIC or checksum != zlib.crc32(body, zlib.crc32(data[: _HEADER.size - 4])):
        raise Damaged
    if version > FORMAT:
        raise newer_format("a checkpoint", version)
    return _HEADER.size + int(size)


def unpack(data: bytes) -> Any:
    checked_size(memoryview(data))
    with zstandard.ZstdDecompressor().stream_reader(memoryview(data)[_HEADER.size :]) as body:
        return _value(json.loads(body.read(_HEADER.unpack_from(data)[3])), body)


def format_of(data: bytes) -> int:
    return int(_HEADER.unpack_from(data)[1])


def _tree(value: Any, arrays: list[Array]) -> Any:
    if isinstance(value, np.ndarray):
        arrays.append(value if isinstance(value, Settled) else value.copy())
        return {"array": [value.dtype.str, value.shape]}
    if isinstance(value, dict):
        return {"pairs": [[_tree(key, arrays), _tree(item, arrays)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [_tree(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _value(tree: Any, body: Any) -> Any:
    """Arrays follow in the order of the tree."""
    match tree:
        case {"array": [dtype, shape]}:
            array = np.empty(shape, dtype)
            if array.dtype.hasobject or (
                array.size and body.readinto(array.reshape(-1).view(np.uint8)) != array.nbytes
            ):
                raise Damaged
            return array
        case {"pairs": pairs}:
            return {key: _value(item, body) for key, item in pairs}
        case {"value": [_, inner]} | {"tuple": inner}:
            # Format 1 tagged these.
            return _value(inner, body)
        case list():
            return [_value(item, body) for item in tree]
    return tree
