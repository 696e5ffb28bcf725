"""How kernels are compiled, and the few primitives that Numba lacks.

A kernel works on a *tile*: ``TILE`` paths side by side, in arrays small enough to stay in the L1 cache. Its inner
loops run across the tile and select rather than branch, so that LLVM turns them into vector instructions.
"""

import hashlib
import inspect
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic
from numpy.typing import NDArray

Array = NDArray[np.float64]
Integers = NDArray[np.int64]
_Function = TypeVar("_Function", bound=Callable[..., Any])

TILE = 256

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},  # Fused multiply-add only: NaN and infinity keep their meaning.
    "no_cfunc_wrapper": True,
    "_nrt": False,  # Kernels never allocate, so they need no reference counts.
}


@cache
def _digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    try:
        compiled = numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # There is no writable folder for the cache: compile in every process.
        compiled = numba.njit(**_OPTIONS, **options)(function)

    # Numba would compile a kernel, and all that it calls, again for each constant that a caller passes.
    if resolve := getattr(compiled, "get_call_template", None):
        compiled.get_call_template = lambda args, keywords: resolve(tuple(map(numba.types.unliteral, args)), keywords)

    # Numba renews a cached kernel when its own file changes, but not when a kernel that it calls does.
    # Stamp it with all their files, or an upgrade could leave old machine code running.
    compiled.sources = {__file__, inspect.getfile(function)}
    for name in function.__code__.co_names:
        callee = function.__globals__.get(name)
        if isinstance(callee, type(compiled)):
            compiled.sources |= getattr(callee, "sources", set())
    index = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    if index is not None:
        index._source_stamp = sorted(map(_digest, compiled.sources))
    return compiled


def kernel(function: _Function) -> _Function:
    """Compile a function that loops over paths. It releases the GIL and is cached on disk."""
    return _compile(function)


def lanewise(function: _Function) -> _Function:
    """Compile a function of one path, to be inlined into the loops that call it. Python must not call it."""
    return _compile(function, forceinline=True, no_cpython_wrapper=True)


def template(function: _Function) -> _Function:
    """Paste a function into each caller. For glue: each compiled layer optimises all that is under it again."""
    return _compile(function, inline="always")


def _stack_array(dtype: Any) -> Any:
    array_type = types.Array(dtype, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        element = context.get_data_type(dtype)
        with builder.goto_entry_block():
            data = builder.alloca(element, size=TILE)
            data.align = 64
        size = context.get_abi_sizeof(element)
        array = context.make_array(array_type)(context, builder)
        shape, strides = ([cgutils.intp_t(n)] for n in (TILE, size))
        context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None)
        return array._getvalue()

    return array_type(), generate


@intrinsic
def _lanes(typing_context: Any) -> Any:
    return _stack_array(types.float64)


@intrinsic
def _index_lanes(typing_context: Any) -> Any:
    return _stack_array(types.uint64)


def _bit_cast(source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return target(source), generate


@intrinsic
def _to_bits(typing_context: Any, value: Any) -> Any:
    return _bit_cast(types.float64, types.uint64)


@intrinsic
def _from_bits(typing_context: Any, bits: Any) -> Any:
    return _bit_cast(types.uint64, types.float64)


@intrinsic
def _select(typing_context: Any, condition: Any, yes: Any, no: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(*arguments)

    return types.float64(types.boolean, types.float64, types.float64), generate


@intrinsic
def _polynomial(typing_context: Any, x: Any, coefficients: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = ir.DoubleType()
        fma = builder.module.declare_intrinsic("llvm.fmuladd", [double], ir.FunctionType(double, [double] * 3))
        power, terms = arguments[0], cgutils.unpack_tuple(builder, arguments[1])
        while len(terms) > 1:  # Estrin's scheme: a tree of short chains, where Horner's is one long chain.
            pairs = [builder.call(fma, [b, power, a]) for a, b in zip(terms[::2], terms[1::2], strict=False)]
            terms = pairs + terms[2 * len(pairs) :]
            power = builder.fmul(power, power)
        return terms[0]

    return types.float64(types.float64, coefficients), generate


#: Uninitialised scratch for one tile, on the stack. It must not be returned.
lanes: Callable[[], Array] = _lanes
index_lanes: Callable[[], NDArray[np.uint64]] = _index_lanes
#: The bits of a float, and the float with given bits.
to_bits: Callable[[float], np.uint64] = _to_bits
from_bits: Callable[[np.uint64], float] = _from_bits
#: ``yes if condition else no`` without a branch.
select: Callable[[bool, float, float], float] = _select
#: ``sum(c * x**k for k, c in enumerate(coefficients))``.
polynomial: Callable[[float, tuple[float, ...]], float] = _polynomial
