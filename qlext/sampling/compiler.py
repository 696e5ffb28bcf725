"""A shorter way through Numba and LLVM. What leans on Numba's internals is here, in `lowering` and in `cache`.

Numba optimises each function twice and makes machine code for it, and then does both again within each of its callers.
Here a function that a kernel calls is only translated to LLVM's language. The kernel that Python calls is optimised as
a whole, once. So its machine code depends on its source alone, and not on what was compiled or cached before it.

On a release of Numba that this has not been tested with, kernels go Numba's own way, and take longer to compile.
"""

import gc
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import codegen, compiler, compiler_machinery, typed_passes, types

from qlext.errors import UntestedVersionWarning
from qlext.sampling.cache import KernelCache
from qlext.sampling.lowering import Lower

#: The first and the last release of Numba that the tests pass on.
OLDEST_NUMBA, NEWEST_NUMBA = (0, 61), (0, 68)

# Numba's passes for what kernels do without: with blocks, closures, array expressions and loops over mixed tuples.
_IDLE_PASSES = {
    "with_lifting",
    "inline_closure_likes",
    "make_function_op_code_to_jit_function",
    "literal_unroll",
    "LiteralPropagation",
    "inline_overloads",
    "nopython_rewrites",
}
_known_calls: dict[Any, Any] = {}


def dispatcher(function: Callable[..., Any], stamp: list[str] | None = None, **options: Any) -> Any:
    """``numba.njit(**options)(function)``. Given a ``stamp``, it is cached on disk for as long as that stays equal."""
    if _is_tested():
        options["pipeline_class"] = _Pipeline
    compiled = numba.njit(**options)(function)

    # Numba would compile a function, and all that it calls, again for each constant that a caller passes.
    if resolve := getattr(compiled, "get_call_template", None):
        compiled.get_call_template = lambda args, keywords: resolve(tuple(map(types.unliteral, args)), keywords)
    if stamp is not None:
        with suppress(RuntimeError, OSError, AttributeError):  # There is no writable folder, or this Numba is unlike.
            compiled._cache = KernelCache(function, stamp)
    return compiled


@cache
def _is_tested() -> bool:
    if OLDEST_NUMBA <= tuple(numba.version_info[:2]) <= NEWEST_NUMBA:
        return True
    oldest, newest = ("{}.{}".format(*release) for release in (OLDEST_NUMBA, NEWEST_NUMBA))
    warnings.warn(
        f"qlext is tested with Numba {oldest} to {newest}, and this is {numba.__version__}, so its kernels take longer"
        " to compile; upgrade qlext, or install one of those",
        UntestedVersionWarning,
        stacklevel=2,
    )
    return False


class _Library(codegen.JITCodeLibrary):
    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            # Inlining one loop over a tile into another gains nothing, and LLVM is slow on a long function.
            if not function.is_declaration and "qlext" in function.name and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")
                if function.name.startswith("_ZN7cpython"):  # It only unpacks Python's arguments, once a block.
                    function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _Callee(_Library):
    """The code of a function that only kernels call: neither optimised nor executable."""

    def finalize(self) -> None:
        for library in dict.fromkeys(self._linking_libraries):
            self._final_module.link_in(library._get_module_for_linking(), preserve=True)
        self._finalized = True


class _Entry(_Library):
    """The code of a kernel that Python calls, with a private copy of all that it calls."""

    def finalize(self) -> None:
        self._exported = {each.name for each in self._final_module.functions if not each.is_declaration}
        super().finalize()

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.name not in self._exported:
                # LLVM may now change its arguments, so it must have no symbol by which other code could reach it.
                function.linkage = "private"
        tuning = llvm.create_pipeline_tuning_options(3)
        tuning.loop_vectorization, tuning.slp_vectorization = True, False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "qlext_lowering"
    lowering_class = Lower

    def run_pass(self, state: Any) -> bool:
        callee = state.flags.no_compile = state.flags.no_cpython_wrapper
        state.library = (_Callee if callee else _Entry)(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        super().run_pass(state)
        if callee:  # Numba looks a callee up by its entry point, which is never run but must be a built-in method.
            entry_point = state.library.__sizeof__
            state["cr"] = state["cr"]._replace(cfunc=entry_point)
            state.targetctx.insert_user_function(entry_point, state["cr"].fndesc, [state.library])
        return True


class _Pipeline(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        manager.passes = [
            (_Lowering if each is typed_passes.NativeLowering else each, description)
            for each, description in manager.passes
            if each.name() not in _IDLE_PASSES
        ]
        manager.finalize()
        return [manager]

    def compile_extra(self, function: Any) -> Any:
        with _collector_paused(), _operators_remembered():
            return super().compile_extra(function)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Compiling makes millions of objects that stay alive, which the garbage collector would walk again and again."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


@contextmanager
def _operators_remembered() -> Iterator[None]:
    """Numba searches dozens of overloads at each ``a + b`` or ``a[i]``. Search once for each combination of types.

    Numba compiles under a global lock, so no function but ours is typed meanwhile.
    """
    search = types.BaseFunction.get_call_type

    def get_call_type(function: Any, context: Any, args: Any, keywords: Any) -> Any:
        key = function, tuple(args)
        if not keywords and key in _known_calls:
            return _known_calls[key]
        signature = search(function, context, args, keywords)
        # An overload that is written in Python is compiled for its caller's options, so only built-in ones are kept.
        if not keywords and function.get_impl_key(signature) is function.typing_key:
            _known_calls[key] = signature
        return signature

    types.BaseFunction.get_call_type = get_call_type
    try:
        yield
    finally:
        types.BaseFunction.get_call_type = search
