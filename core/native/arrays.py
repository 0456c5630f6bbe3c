"""Array types, growth, and the decorator for compiled kernels."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.typing import NDArray

from shiftwatch.core.native import kernel_cache

Array = NDArray[Any]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Ids = NDArray[np.int32]
Flags = NDArray[np.bool_]
Table = NDArray[Any]
"""Rows with named fields."""
Row = Any
"""One row of a table. Writing to it writes to the table."""
State = dict[str, Any]
"""What an object saves: numbers, text, arrays, and lists and dictionaries of them. Its keys are the stored format."""


class Immutable(np.ndarray[Any, np.dtype[Any]]):
    """Marks a saved array that will never be written to again, so that a snapshot need not copy it."""


_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function, **options: bool) -> _Function:
    """Compile on first use. No fast-math: reordered sums would make records depend on the processor."""
    folder, theirs = kernel_cache.folder(), numba.config.CACHE_DIR
    # numba reads this as it wraps a function. The program around us may have kernels of its own.
    numba.config.CACHE_DIR = folder
    try:
        return cast(_Function, numba.njit(nogil=True, error_model="numpy", cache=bool(folder), **options)(function))
    finally:
        numba.config.CACHE_DIR = theirs


def inline(function: _Function) -> _Function:
    """A step of a hot kernel, pasted into its callers so that passing arrays costs nothing."""
    return kernel(function, forceinline=True)


@intrinsic  # type: ignore[untyped-decorator]
def _prefetch(_: Any, address: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> None:
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        function = builder.module.declare_intrinsic(
            "llvm.prefetch", [pointer], ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        )
        # For reading, into the nearest cache, as data.
        builder.call(function, [builder.inttoptr(arguments[0], pointer), word(0), word(3), word(1)])

    return numba.void(numba.intp), emit


@inline
def prefetch(array: Array, row: int) -> None:
    """Start bringing a row into the cache, without waiting for it. A row that does not exist does no harm."""
    _prefetch(np.intp(array.ctypes.data) + np.intp(row) * array.strides[0])


@inline
def prefetch_whole(table: Table, row: int) -> None:
    """For rows that are longer than a line of the cache."""
    for at in range(0, table.strides[0] + 63, 64):
        _prefetch(np.intp(table.ctypes.data) + np.intp(row) * table.strides[0] + at)


@inline
def larger(a: float, b: float) -> float:
    """Quicker than `max`, which looks out for what is not a number."""
    return a if a > b else b


@inline
def smaller(a: float, b: float) -> float:
    return a if a < b else b


def grown(array: Array, rows: int) -> Array:
    """The array itself if it has `rows` rows, or else a larger copy padded with zeros."""
    if len(array) >= rows:
        return array
    larger = np.zeros((max(rows, len(array) * 3 // 2), *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


def row_type(**fields: Any) -> np.dtype[Any]:
    return np.dtype(list(fields.items()), align=True)


def columns_of(table: Table) -> dict[str, Array]:
    """For saving: by name, so that the order and padding of the fields are no part of the format."""
    return {name: table[name] for name in table.dtype.names or ()}


def table_of(kind: np.dtype[Any], columns: Mapping[str, Array]) -> Table:
    first = next(iter(kind.names or ()))
    table = np.zeros(columns[first].shape[: columns[first].ndim - kind[first].ndim], kind)
    for name in kind.names or ():
        table[name] = columns[name]
    return table


def spaced(first: int, last: int, count: int) -> Ints:
    """At most `count` evenly spaced positions from `first` to `last`, both included."""
    count = min(count, last - first + 1)
    return np.asarray(np.rint(np.arange(count) * ((last - first) / max(count - 1, 1)) + first).astype(np.int64))


def count_by_first_appearance(ids: Ids, cut: int = 0) -> tuple[Ids, Ints, Ints]:
    """The distinct ids in order of first appearance, with their counts before `cut` and from there on."""
    # One plain sort of (id, position) pairs is several times faster than the stable sort in np.unique.
    pairs = np.sort(ids.astype(np.int64) << 32 | np.arange(len(ids)))
    starts, positions = np.flatnonzero(np.diff(pairs >> 32, prepend=-1)), pairs.astype(np.int32)
    before, total = np.zeros((2, len(ids)), np.int64)
    before[positions[starts]] = np.add.reduceat(positions < cut, starts, dtype=np.int64)
    total[positions[starts]] = np.diff(starts, append=len(ids))
    first = np.flatnonzero(total)
    return ids[first], before[first], (total - before)[first]


def largest(counts: Ints, most: int, least: int = 1) -> Ints:
    """The positions of the `most` largest counts that reach `least`. Of equal counts the earlier comes first."""
    reaching = np.flatnonzero(counts >= least)
    return reaching[np.argsort(-counts[reaching], kind="stable")[:most]]


def most_common(ids: Ids, most: int) -> tuple[tuple[int, int], ...]:
    """The commonest ids, each with its count."""
    distinct, _, counts = count_by_first_appearance(ids)
    top = largest(counts, most)
    return tuple(zip(distinct[top].tolist(), counts[top].tolist(), strict=True))


def count_distinct(ids: Ids) -> int:
    return int(np.count_nonzero(np.diff(np.sort(ids), prepend=-1)))
