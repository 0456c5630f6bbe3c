"""Compares, copies and parses pieces of UTF-8 text in kernels, eight bytes at a time."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from shiftwatch.core.native.arrays import Array, Flags, Ints, inline, kernel

Text = tuple[Array, Array]
"""A column of strings: their UTF-8 bytes, and the offsets at which each piece starts and the last one ends."""

_WORD_BYTES = 8
_MASKS = np.array([256**size - 1 for size in range(_WORD_BYTES + 1)], np.uint64)
"""`_MASKS[n]` keeps the lowest n bytes of a word."""
_QUOTE, _BACKSLASH, _SPACE, _MINUS, _ZERO, _NINE = b'"\\ -09'
"""The byte values of these characters."""
_MAX_DIGITS = 40
"""The longest whole number that `match_json_template` accepts, in digits."""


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


@kernel
def match_json_template(text: Array, form: Array, form_bounds: Ints, quoted: Flags, starts: Ints, sizes: Ints) -> bool:
    """Matches lines of JSON against a template, and locates their values. Returns whether all of `text` matched.

    Each line must be the pieces of `form`, with a value in the blank between each two. The value is a string without
    escapes where the blank is `quoted`, and otherwise a whole number as Python would print it. `starts` and `sizes`
    receive the values' positions. They have a row for each blank, and a column for each expected line.
    """
    at = 0
    for line in range(starts.shape[1]):
        for blank in range(len(quoted) + 1):
            size = form_bounds[blank + 1] - form_bounds[blank]
            if at + size > len(text) or not same(text, at, form, form_bounds[blank], size):
                return False
            at = start = at + size
            if blank == len(quoted):
                break
            if quoted[blank]:
                while at < len(text) and _is_plain(text[np.uint64(at)]):
                    at += 1
            else:
                at = digits = at + (at < len(text) and text[at] == _MINUS)
                while at < len(text) and _ZERO <= text[np.uint64(at)] <= _NINE:
                    at += 1
                if not 0 < at - digits <= _MAX_DIGITS or (text[digits] == _ZERO and at - start > 1):
                    return False
            starts[blank, line], sizes[blank, line] = start, at - start
    return at == len(text)


@inline
def _is_plain(byte: int) -> bool:
    """Whether a byte may stand in a JSON string without an escape."""
    return (byte >= _SPACE) & (byte != _QUOTE) & (byte != _BACKSLASH)
