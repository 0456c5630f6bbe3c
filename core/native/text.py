"""Pieces of UTF-8 text, handled eight bytes at a time."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from shiftwatch.core.native.arrays import Array, Flags, Ints, inline, kernel

Text = tuple[Array, Array]
"""UTF-8 bytes, and where each piece starts and the last one ends."""

_WORD = 8
_MASKS = np.array([256**size - 1 for size in range(_WORD + 1)], np.uint64)
_QUOTE, _BACKSLASH, _SPACE, _MINUS, _ZERO, _NINE = b'"\\ -09'
_MOST_DIGITS = 40


@intrinsic  # type: ignore[untyped-decorator]
def _load(_: Any, address: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.load(builder.inttoptr(arguments[0], ir.IntType(64).as_pointer()), align=1)

    return numba.uint64(numba.intp), emit


@intrinsic  # type: ignore[untyped-decorator]
def _store(_: Any, address: Any, word: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> None:
        builder.store(arguments[1], builder.inttoptr(arguments[0], ir.IntType(64).as_pointer()), align=1)

    return numba.void(numba.intp, numba.uint64), emit


@inline
def word_at(text: Array, at: int, size: int) -> np.uint64:
    """Up to eight bytes, the first lowest. Nothing past the end of `text` is read."""
    if at + _WORD <= len(text):
        return np.uint64(_load(np.intp(text.ctypes.data) + at) & _MASKS[min(size, _WORD)])
    word = np.uint64(0)
    for k in range(min(size, len(text) - at)):
        word |= np.uint64(text[at + k]) << np.uint64(8 * k)
    return word


@inline
def same(one: Array, start: int, other: Array, other_start: int, size: int) -> bool:
    differences = np.uint64(0)
    for at in range(0, size, _WORD):
        differences |= word_at(one, start + at, size - at) ^ word_at(other, other_start + at, size - at)
    return not differences


@inline
def append(target: Array, end: int, source: Array, start: int, size: int) -> None:
    """The few bytes of `target` after the new end may be overwritten too."""
    if end + size + _WORD <= len(target):
        for at in range(0, size, _WORD):
            _store(np.intp(target.ctypes.data) + end + at, word_at(source, start + at, _WORD))
    else:
        for at in range(size):
            target[end + at] = source[start + at]


@kernel
def gathered(text: Array, starts: Ints, sizes: Ints) -> Text:
    """These pieces of a text, side by side."""
    bounds = np.zeros(len(starts) + 1, np.int64)
    for k in range(len(starts)):
        bounds[k + 1] = bounds[k] + sizes[k]
    pieces = np.empty(bounds[-1], np.uint8)
    for k in range(len(starts)):
        append(pieces, bounds[k], text, starts[k], sizes[k])
    return pieces, bounds


@kernel
def interleaved(one: Array, one_bounds: Ints, other: Array, other_bounds: Ints) -> Text:
    """A piece of each in turn."""
    pieces, bounds = np.empty(len(one) + len(other), np.uint8), np.zeros(2 * len(one_bounds) - 1, np.int64)
    for k in range(len(one_bounds) - 1):
        bounds[2 * k + 1], bounds[2 * k + 2] = (
            one_bounds[k + 1] + other_bounds[k],
            one_bounds[k + 1] + other_bounds[k + 1],
        )
        append(pieces, bounds[2 * k], one, one_bounds[k], one_bounds[k + 1] - one_bounds[k])
        append(pieces, bounds[2 * k + 1], other, other_bounds[k], other_bounds[k + 1] - other_bounds[k])
    return pieces, bounds


@kernel
def fill_blanks(text: Array, form: Array, form_bounds: Ints, quoted: Flags, starts: Ints, sizes: Ints) -> bool:
    """Whether `text` is the pieces of `form` over and over, with a plain JSON value between each two.

    That is a string without escapes where it is `quoted`, and otherwise a whole number as it would be printed.
    `starts` and `sizes` get a row for each blank, and have a column for each time that the form must come.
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
                if not 0 < at - digits <= _MOST_DIGITS or (text[digits] == _ZERO and at - start > 1):
                    return False
            starts[blank, line], sizes[blank, line] = start, at - start
    return at == len(text)


@inline
def _is_plain(byte: int) -> bool:
    return (byte >= _SPACE) & (byte != _QUOTE) & (byte != _BACKSLASH)
