"""Compares and copies pieces of UTF-8 text in kernels, eight bytes at a time."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from shiftwatch.core.native.arrays import Array, Ints, inline, kernel

Text = tuple[Array, Array]
"""A column of strings: their UTF-8 bytes, and the offsets at which each piece starts and the last one ends."""

_WORD_BYTES = 8
_MASKS = np.array([256**size - 1 for size in range(_WORD_BYTES + 1)], np.uint64)
"""`_MASKS[n]` keeps the lowest n bytes of a word."""


@intrinsic  # type: ignore[untyped-decorator]
def _load(_: Any, address: Any) -> Any:
    """Reads a 64-bit word from an address that need not be aligned."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.load(builder.inttoptr(arguments[0], ir.IntType(64).as_pointer()), align=1)

    return numba.uint64(numba.intp), emit


@intrinsic  # type: ignore[untyped-decorator]
def _store(_: Any, address: Any, word: Any) -> Any:
    """Writes a 64-bit word to an address that need not be aligned."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> None:
        builder.store(arguments[1], builder.inttoptr(arguments[0], ir.IntType(64).as_pointer()), align=1)

    return numba.void(numba.intp, numba.uint64), emit


@inline
def word_at(text: Array, at: int, size: int) -> np.uint64:
    """Up to eight bytes as one word, with the first byte lowest. Nothing past the end of `text` is read."""
    if at + _WORD_BYTES <= len(text):
        return np.uint64(_load(np.intp(text.ctypes.data) + at) & _MASKS[min(size, _WORD_BYTES)])
    word = np.uint64(0)
    for k in range(min(size, len(text) - at)):
        word |= np.uint64(text[at + k]) << np.uint64(8 * k)
    return word


@inline
def same(one: Array, start: int, other: Array, other_start: int, size: int) -> bool:
    """Whether two ranges of `size` bytes are equal."""
    differences = np.uint64(0)
    for at in range(0, size, _WORD_BYTES):
        differences |= word_at(one, start + at, size - at) ^ word_at(other, other_start + at, size - at)
    return not differences


@inline
def append(target: Array, end: int, source: Array, start: int, size: int) -> None:
    """Copies `size` bytes of `source` to `target` at `end`. Up to seven bytes after them may be overwritten too."""
    if end + size + _WORD_BYTES <= len(target):
        for at in range(0, size, _WORD_BYTES):
            _store(np.intp(target.ctypes.data) + end + at, word_at(source, start + at, _WORD_BYTES))
    else:
        for at in range(size):
            target[end + at] = source[start + at]


@kernel
def gathered(text: Array, starts: Ints, sizes: Ints) -> Text:
    """Copies the pieces of `text` with these starts and sizes into a new `Text`."""
    bounds = np.zeros(len(starts) + 1, np.int64)
    for k in range(len(starts)):
        bounds[k + 1] = bounds[k] + sizes[k]
    pieces = np.empty(bounds[-1], np.uint8)
    for k in range(len(starts)):
        append(pieces, bounds[k], text, starts[k], sizes[k])
    return pieces, bounds


@kernel
def interleaved(one: Array, one_bounds: Ints, other: Array, other_bounds: Ints) -> Text:
    """Merges two columns of equal length into one `Text`, taking a piece from each in turn."""
    pieces, bounds = np.empty(len(one) + len(other), np.uint8), np.zeros(2 * len(one_bounds) - 1, np.int64)
    for k in range(len(one_bounds) - 1):
        bounds[2 * k + 1] = one_bounds[k + 1] + other_bounds[k]
        bounds[2 * k + 2] = one_bounds[k + 1] + other_bounds[k + 1]
        append(pieces, bounds[2 * k], one, one_bounds[k], one_bounds[k + 1] - one_bounds[k])
        append(pieces, bounds[2 * k + 1], other, other_bounds[k], other_bounds[k + 1] - other_bounds[k])
    return pieces, bounds
