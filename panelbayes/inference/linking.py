"""Kernels that cost little to compile when other kernels call them.

Numba makes every function whole: it wraps it for Python, optimises it with all that it calls, and turns it
into machine code. A kernel five calls deep thus goes through LLVM five times, and once more for each constant
that it is given. Here a call from a kernel gets only the callee's unoptimised code, and the kernel that
Python calls is optimised once, with everything in it.

This reaches into Numba, so it is used only with the releases that it was tested on.
"""

import gc
from collections.abc import Callable
from typing import Any

import numba
from numba.core import codegen, compiler, registry, types, typing
from numba.core.compiler_lock import global_compiler_lock

_TESTED = {(0, 68)}


class _Unoptimised(codegen.JITCodeLibrary):
    """Code that is only ever linked into a caller."""

    def _optimize_functions(self, ll_module: Any) -> None:
        """As Numba does, but it would build a pipeline for every declaration."""
        ll_module.data_layout = self._codegen._data_layout
        manager, builder = self._codegen._function_pass_manager()
        for function in ll_module.functions:
            if not function.is_declaration:
                manager.run(function, builder)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _Kernel(registry.CPUDispatcher):
    """Called from Python, it is Numba's usual function. These methods serve calls from compiled code."""

    _parts: dict[tuple[Any, ...], Any]  # by the arguments' types

    def compile(self, sig: Any) -> Any:
        collecting = gc.isenabled()
        gc.disable()  # the compiler makes millions of objects, which every collection would scan
        try:
            return super().compile(sig)
        finally:
            if collecting:
                gc.enable()

    def get_call_template(self, args: Any, kws: Any) -> tuple[Any, ...]:
        python_signature, folded = self._compiler.fold_argument_types(args, kws)
        args = tuple(map(types.unliteral, folded))
        if args not in self._parts:
            self._parts[args] = self._part(args)
        name, signature = self.py_func.__name__, self._parts[args].signature
        template = typing.make_concrete_template(f"CallTemplate({name})", name, [signature])
        return template, python_signature, args, {}

    def get_overload(self, sig: Any) -> Any:
        return self._parts[tuple(getattr(sig, "args", sig))].fndesc

    def _part(self, args: tuple[Any, ...]) -> Any:
        flags, options = compiler.Flags(), {"no_cpython_wrapper": True}
        self.targetdescr.options.parse_as_flags(flags, self.targetoptions | options)
        flags.no_compile = True
        with global_compiler_lock:
            library = _Unoptimised(self.targetctx.codegen(), self.py_func.__qualname__)
            contexts = self.typingctx, self.targetctx
            part = compiler.compile_extra(*contexts, self.py_func, args, None, flags, {}, library)
            if not flags.forceinline:  # a loop that is inlined before it is vectorised often stays scalar
                library.get_function(part.fndesc.llvm_func_name).add_function_attribute("noinline")
        self.targetctx.insert_user_function(part.fndesc, part.fndesc, [library])
        return part


def njit(function: Callable[..., Any], **options: Any) -> Any:
    """`numba.njit`."""
    compiled = numba.njit(**options)(function)
    if numba.version_info.short in _TESTED and type(compiled) is registry.CPUDispatcher:
        compiled.__class__, compiled._parts = _Kernel, {}
    return compiled
