"""Array types and helpers, and the decorators that compile kernels with numba."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, register_jitable
from numpy.typing import NDArray

from shiftwatch.core.native.kernel_cache import cached_jit

Array = NDArray[Any]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Ids = NDArray[np.int32]
Flags = NDArray[np.bool_]
Table = NDArray[Any]
"""A structured array: rows with named fields."""
Row = Any
"""One row of a table. Writing to the row writes to the table."""
State = dict[str, Any]
"""An object's saved state: numbers, text, arrays, and lists and dictionaries of them. Its keys are the stored
format."""
_SMALL_BYTES = 2**18
"""Up to this size, an array grows by an eighth at a time. A larger one grows by half."""
_MAX_SORTED_WHOLE = 200
"""Sorting this number of values is quicker than picking out the largest first."""


class Immutable(np.ndarray[Any, np.dtype[Any]]):
    """Marks a saved array that will never be written to again, so that a snapshot need not copy it."""


_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compiles a function with numba on first use, and caches the machine code on disk.

    Fast-math is off, since reordered sums would make records depend on the processor.
    """
    return cast(_Function, cached_jit(function, nogil=True, error_model="numpy"))


def subroutine(function: _Function) -> _Function:
    """Lets kernels call a function, which is compiled and cached with them. From Python, it runs as plain Python."""
    return cast(_Function, register_jitable(error_model="numpy")(function))


def inline(function: _Function) -> _Function:
    """Like `subroutine`, but the function is inlined into its callers, so that passing arrays costs little."""
    return cast(_Function, register_jitable(error_model="numpy", forceinline=True)(function))


@intrinsic  # type: ignore[untyped-decorator]
def _prefetch(_: Any, address: Any) -> Any:
    """Emits LLVM's prefetch instruction for an address."""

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
    """Starts loading a row into the processor's cache, without waiting. A row that does not exist does no harm."""
    _prefetch(np.intp(array.ctypes.data) + np.intp(row) * array.strides[0])


@intrinsic  # type: ignore[untyped-decorator]
def _pointer(_: Any, address: Any) -> Any:
    """Casts an address to a pointer."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], ir.IntType(8).as_pointer())

    return numba.types.voidptr(numba.uintp), emit


@inline
def borrowed(array: Array) -> Array:
    """A view of a kernel's contiguous argument that has no reference count. It must not outlive the call.

    numba counts references wherever an array is passed on, which can be most of the time of a loop over events.
    """
    assert array.flags.c_contiguous
    view: Array = numba.carray(_pointer(array.ctypes.data), array.shape, array.dtype)
    return view


@inline
def larger(a: float, b: float) -> float:
    """The larger of two numbers. Faster than `max`, which checks for NaN."""
    return a if a > b else b


@inline
def smaller(a: float, b: float) -> float:
    """The smaller of two numbers. Faster than `min`, which checks for NaN."""
    return a if a < b else b


def grown(array: Array, rows: int) -> Array:
    """The array itself if it has `rows` rows, or else a larger copy padded with zeros."""
    if len(array) >= rows:
        return array
    # Small arrays are quick to copy, and there may be thousands of them.
    spare = len(array) // (2 if array.nbytes > _SMALL_BYTES else 8)
    padded = np.zeros((max(rows, len(array) + spare), *array.shape[1:]), array.dtype)
    # NumPy would copy a table field by field.
    whole_rows = f"V{array.itemsize}" if array.dtype.names else array.dtype
    padded[: len(array)].view(whole_rows)[:] = array.view(whole_rows)
    return padded


def row_type(**fields: Any) -> np.dtype[Any]:
    """The dtype of a table with these fields. Where the table is saved, the field names are stored keys."""
    return np.dtype(list(fields.items()), align=True)


def columns_of(table: Table) -> dict[str, Array]:
    """A table's columns by name, for saving. The order and padding of the fields are thus no part of the format."""
    return {name: table[name] for name in table.dtype.names or ()}


def table_of(kind: np.dtype[Any], columns: Mapping[str, Array]) -> Table:
    """Builds a table of dtype `kind` from named columns. The inverse of `columns_of`."""
    first = next(iter(kind.names or ()))
    table = np.zeros(columns[first].shape[: columns[first].ndim - kind[first].ndim], kind)
    for name in kind.names or ():
        table[name] = columns[name]
    return table


def spaced(first: int, last: int, count: int) -> Ints:
    """At most `count` evenly spaced positions from `first` to `last`, both included."""
    count = min(count, last - first + 1)
    return np.asarray(np.rint(np.arange(count) * ((last - first) / max(count - 1, 1)) + first).astype(np.int64))


ID_COUNTS = row_type(node=np.int32, before=np.int64, after=np.int64)
"""The number of times that an id appears on each side of a cut."""


def count_by_first_appearance(ids: Ids, cut: int = 0) -> Table:
    """The rows of `ID_COUNTS` for the distinct ids, in order of first appearance."""
    slots = np.zeros(2 << len(ids).bit_length(), np.int32)
    counts = np.empty(len(ids), ID_COUNTS)
    return counts[: _count_ids(np.require(ids, np.int32, ["C", "W"]), int(cut), slots, counts)]


@kernel
def _count_ids(ids: Ids, cut: int, slots: Ids, counts: Table) -> int:
    """Fills `counts`, and returns their number. `slots` is a hash table of their rows plus one."""
    found = 0
    mask = np.uint64(len(slots) - 1)
    for k in range(len(ids)):
        at = np.uint64(ids[k] * 2654435761 >> 8) & mask
        while slots[at] and counts[slots[at] - 1]["node"] != ids[k]:
            at = (at + np.uint64(1)) & mask
        if not slots[at]:
            counts[found]["node"] = ids[k]
            counts[found]["before"] = counts[found]["after"] = 0
            found += 1
            slots[at] = found
        own = counts[slots[at] - 1]
        own["before"] += k < cut
        own["after"] += k >= cut
    return found


def largest(counts: Array, most: int, least: float = 1) -> Ints:
    """The positions of the `most` largest counts that reach `least`. Of equal counts the earlier comes first."""
    reaching = (counts >= least).nonzero()[0]
    own = counts[reaching]
    if len(reaching) > max(most, _MAX_SORTED_WHOLE) and most:
        is_kept = own >= np.partition(own, -most)[-most]
        reaching = reaching[is_kept]
        own = own[is_kept]
    return reaching[(-own).argsort(kind="stable")[:most]]


def most_common(ids: Ids, most: int) -> tuple[tuple[int, int], ...]:
    """Up to `most` of the commonest ids, each with its count."""
    return commonest(count_by_first_appearance(ids), most)


def commonest(counts: Table, most: int) -> tuple[tuple[int, int], ...]:
    """The same from rows of `ID_COUNTS`, by their counts after the cut."""
    return tuple((node, after) for node, _, after in counts.take(largest(counts["after"], most)).tolist())


def is_among(ids: Ids, members: Sequence[int] | Ids) -> Flags:
    """Like `np.isin`, and several times faster where few ids are members. Their last 16 bits rule out most."""
    wanted = np.sort(np.array(members, np.int32))
    endings = np.zeros(2**16, np.bool_)
    endings[wanted.astype(np.uint16)] = True
    found: Flags = endings.take(ids.astype(np.uint16))
    rows = found.nonzero()[0]
    found[rows] = wanted.take(wanted.searchsorted(ids[rows]), mode="clip") == ids[rows]
    return found


def count_distinct(ids: Ids) -> int:
    return int(np.count_nonzero(np.diff(np.sort(ids), prepend=-1)))
