"""How numba is made to compile a kernel, in about half of its usual time.

This module and `kernel_cache` are the only ones that rely on numba's internals.
"""

from collections.abc import Callable, Mapping
from functools import cached_property, update_wrapper
from types import SimpleNamespace
from typing import Any

import numba
from numba.core import codegen, compiler

from shiftwatch.core.native.kernel_cache import KernelCache


class Kernel:
    """A function that numba compiles on first use, in one form for calls from Python and another for other kernels.

    Only the first gets code to convert its arguments, is turned into machine code, and is cached on disk. The second
    becomes part of its caller.
    """

    def __init__(self, function: Callable[..., Any], options: Mapping[str, bool]) -> None:
        self._function, self.options = function, {"error_model": "numpy", "no_cfunc_wrapper": True, **options}
        update_wrapper(self, function)

    @cached_property
    def compiled(self) -> Any:
        """numba's dispatcher for calls from Python."""
        dispatcher = numba.njit(nogil=True, **self.options)(self._function)
        dispatcher._cache = KernelCache(self._function)
        return dispatcher

    @cached_property
    def _inner(self) -> Any:
        """numba's dispatcher for calls from kernels. It compiles once for all constants and widths of an integer."""
        dispatcher = numba.njit(no_cpython_wrapper=True, pipeline_class=_InnerCompiler, **self.options)(self._function)
        template = dispatcher.get_call_template
        dispatcher.get_call_template = lambda types, named: template(tuple(map(_widened, types)), named)
        return dispatcher

    @property
    def _numba_type_(self) -> Any:
        """What numba takes this object for, when a kernel refers to it."""
        return numba.typeof(self._inner)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.compiled(*arguments, **named)


def _widened(argument: Any) -> Any:
    """The numba type for which a kernel is compiled, when another kernel passes it an argument of this type."""
    is_signed = isinstance(argument, numba.types.Integer) and argument.signed
    return numba.int64 if is_signed else numba.types.unliteral(argument)


class _InnerCompiler(compiler.Compiler):  # type: ignore[misc]
    """numba's usual compiler, writing to an `_InnerLibrary`."""

    def __init__(self, typing: Any, target: Any, _: Any, *others: Any) -> None:
        super().__init__(typing, target, _InnerLibrary(target.codegen(), "inner"), *others)


class _InnerLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    """LLVM code that is only linked into its callers. numba would optimise and assemble it at every level of calls."""

    @property
    def codegen(self) -> Any:
        """Once the code is complete, numba writes to one of its variables, which here has no address."""
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen

    def _optimize_final_module(self) -> None:
        return

    def _finalize_final_module(self) -> None:
        self._finalized = True
