"""Array types, growth, and the decorator for compiled kernels."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Ids = NDArray[np.int32]
Flags = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function, **options: bool) -> _Function:
    """Compile on first use. No fast-math: reordered sums would make records depend on the processor."""
    compiler = partial(numba.njit, nogil=True, error_model="numpy", **options)
    try:
        return cast(_Function, compiler(cache=True)(function))
    except RuntimeError:
        # There is nowhere to keep a cache.
        return cast(_Function, compiler()(function))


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


def grown(array: Array, rows: int) -> Array:
    """The array itself if it has `rows` rows, or else a larger copy padded with zeros."""
    if len(array) >= rows:
        return array
    larger = np.zeros((max(rows, len(array) * 3 // 2), *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger
