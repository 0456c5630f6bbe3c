"""A trimmed version of numba's compiler. It compiles the kernels in under half the time that numba's own takes.

This module and `kernel_cache` are the only ones that rely on numba's internals.
"""

from collections.abc import Callable, Mapping
from functools import cached_property, partial, update_wrapper
from types import SimpleNamespace
from typing import Any

import numba
from llvmlite import binding
from numba.core import codegen, compiler
from numba.core.target_extension import CPU, jit_registry

from shiftwatch.core.native.kernel_cache import KernelCache, interrupts_deferred

_UNUSED_PASSES = {
    "WithLifting",
    "InlineClosureLikes",
    "MakeFunctionToJitFunction",
    "InlineInlinables",
    "RewriteSemanticConstants",
    "DeadBranchPrune",
    "RewriteDynamicRaises",
    "FindLiterallyCalls",
    "LiteralUnroll",
    "LiteralPropagationSubPipelinePass",
    "NopythonRewrites",
    "AnnotateTypes",
}
"""numba's passes for what no kernel has: `with`, comprehensions, inner functions, `raise`, and branches on types."""
_FREEING_PASS = "IRLegalization"
"""numba's pass that marks where each variable is freed. Only a kernel that makes arrays needs it."""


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
        dispatcher = numba.njit(nogil=True, pipeline_class=_Compiler, **self.options)(self._function)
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


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    """LLVM code that is optimised once. numba would optimise each function, and then the whole twice."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager(opt=2)
        passes.run(self._final_module, builder)

    def _finalize_final_module(self) -> None:
        with interrupts_deferred():
            super()._finalize_final_module()

    def serialize_using_object_code(self) -> Any:
        """The machine code and its functions' names, for the cache. numba would add the LLVM code, and parse it all."""
        names = (function.name for function in self._final_module.functions if not function.is_declaration)
        outline = binding.parse_assembly("".join(f'define void @"{name}"() {{ ret void }}\n' for name in names))
        return self.name, "object", (self._get_compiled_object(), outline.as_bitcode())


class _InnerLibrary(_Library):
    """LLVM code that is only linked into its callers. numba would optimise and assemble it at every level of calls."""

    @property
    def codegen(self) -> Any:
        """Makes `set_env` do nothing. It would write to a global variable of the machine code, and there is none."""
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen

    def _optimize_final_module(self) -> None:
        return

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _CompilerOfBuiltIns(compiler.Compiler):  # type: ignore[misc]
    """numba's usual compiler, writing to an `_InnerLibrary`. It is for numba's own `max`, `np.zeros` and the like."""

    def __init__(self, typing: Any, target: Any, _: Any, *others: Any) -> None:
        super().__init__(typing, target, _InnerLibrary(target.codegen(), "built-in"), *others)


class _Compiler(compiler.Compiler):  # type: ignore[misc]
    """numba's usual compiler, less the passes that a kernel does not need."""

    library_class = _Library

    def __init__(self, typing: Any, target: Any, _: Any, *others: Any) -> None:
        library = self.library_class(target.codegen(), "kernel")
        library.enable_object_caching()
        super().__init__(typing, target, library, *others)

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        """Compiles a kernel. numba's lock is held meanwhile, so no other code gets the `_CompilerOfBuiltIns`."""
        usual = jit_registry[CPU]
        jit_registry.update({CPU: partial(numba.jit, no_cfunc_wrapper=True, pipeline_class=_CompilerOfBuiltIns)})
        try:
            return super().compile_extra(function)
        finally:
            jit_registry.update({CPU: usual})

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        left_out = _UNUSED_PASSES if self.state.flags.nrt else {*_UNUSED_PASSES, _FREEING_PASS}
        pipeline.passes = [entry for entry in pipeline.passes if entry[0].__name__ not in left_out]
        pipeline.finalize()
        return [pipeline]


class _InnerCompiler(_Compiler):
    """The compiler for a kernel that another kernel calls."""

    library_class = _InnerLibrary
