"""How kernels are compiled, and the few primitives that Numba lacks.

A kernel works on a *tile*: ``TILE`` paths side by side, in arrays small enough to stay in the L1 cache. Its inner
loops run across the tile and select rather than branch, so that LLVM turns them into vector instructions.
"""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from functools import cache, cached_property, update_wrapper
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, is_jitted, typeof_impl
from numpy.typing import NDArray

from qlext.sampling import compiler, lowering

Array = NDArray[np.float64]
Integers = NDArray[np.int64]
_Function = TypeVar("_Function", bound=Callable[..., Any])

#: A dozen arrays of a tile fit in an L1 cache of 32 kB.
TILE = 256
_CACHE_LINE = 64

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},  # Fused multiply-add only: NaN and infinity keep their meaning.
    "forceinline": False,  # Or a kernel would inherit the choice from whichever caller first compiled it.
    "no_cfunc_wrapper": True,
    "_nrt": False,  # Kernels never allocate, so they need no reference counts.
}


class Kernel:
    """A function that is compiled when it is first needed, once for Python to call and once for other kernels."""

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self._function = function
        _digest(inspect.getfile(function))

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.entry(*arguments, **keywords)

    def __reduce__(self) -> str:
        return self._function.__qualname__

    @cached_property
    def entry(self) -> Any:
        """What Python calls. It is cached on disk until anything that its code comes from changes."""
        made = compiler.dispatcher(self._function, _stamp(self._function), **_OPTIONS)
        return vars(self).setdefault("entry", made)  # Of two threads that race here, both use the first one's.

    @cached_property
    def callee(self) -> Any:
        """What other kernels call."""
        return _callee(self._function)


@typeof_impl.register(Kernel)
def _type_of_kernel(value: Kernel, context: Any) -> Any:
    return numba.typeof(value.callee)


def _callee(function: Callable[..., Any], **options: Any) -> Any:
    _digest(inspect.getfile(function))
    return compiler.dispatcher(function, no_cpython_wrapper=True, **(_OPTIONS | options))


def _named(function: Any) -> Iterator[tuple[str, Any]]:
    """What a function takes from outside: its defaults, its globals, and those of the modules that it names."""
    names = function.__code__.co_names
    values = [function.__globals__.get(name) for name in names]
    yield "defaults", function.__defaults__
    yield from zip(names, values, strict=True)
    for module in filter(inspect.ismodule, values):
        yield from ((f"{module.__name__}.{name}", vars(module).get(name)) for name in names)


def _reached(function: Any, found: dict[Any, None]) -> dict[Any, None]:
    """Add to ``found`` a function, and all the compiled ones that it calls, however indirectly."""
    found[function] = None
    for _, value in _named(function):
        if (isinstance(value, Kernel) or is_jitted(value)) and value.__wrapped__ not in found:
            _reached(value.__wrapped__, found)
    return found


def _stamp(function: Callable[..., Any]) -> list[str]:
    """All that a kernel's machine code comes from: files, and the constants that they import."""
    reached = _reached(function, {})
    digests = {*_COMPILER_DIGESTS, *(_digest(inspect.getfile(each)) for each in reached)}
    constants = ((each, name, _constant(value)) for each in reached for name, value in _named(each))
    return sorted({*digests, *(f"{each.__qualname__} {name} {text}" for each, name, text in constants if text)})


def _constant(value: Any) -> str:
    """A value that Numba would write into the machine code, in full; or nothing, for any other."""
    if isinstance(value, tuple):
        return repr([*getattr(value, "_fields", ()), *map(_constant, value)])
    if isinstance(value, np.ndarray):
        return f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    return repr(value) if isinstance(value, int | float | complex | str | np.generic) else ""


@cache
def _digest(path: str) -> str:
    """That of a file as it was imported: it is first asked for then, in case the file changes afterwards."""
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


_COMPILER_DIGESTS = [_digest(path) for path in (__file__, compiler.__file__, lowering.__file__)]


def kernel(function: _Function) -> _Function:
    """Compile a function that loops over paths. It releases the GIL and is cached on disk."""
    return cast(_Function, Kernel(function))


def lanewise(function: _Function) -> _Function:
    """Compile a formula for one path, or a few loops over a tile, into each caller. Python must not call it."""
    return _callee(function, forceinline=True)


def template(function: _Function) -> _Function:
    """Paste a function into each caller, so that it can take a kernel as an argument. Python must not call it."""
    return _callee(function, inline="always")


def interpreted(function: Any) -> Callable[..., Any]:
    """A kernel as the plain Python that it is written in, for work that is too small to be worth compiling."""
    return function.__wrapped__


def _stack_array(dtype: Any) -> Any:
    array_type = types.Array(dtype, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        with builder.goto_entry_block():
            data = builder.alloca(context.get_data_type(dtype), size=TILE)
            data.align = _CACHE_LINE
        count, size = cgutils.intp_t(TILE), cgutils.intp_t(dtype.bitwidth // 8)
        shape, strides = (ir.Constant.literal_array([each]) for each in (count, size))
        fields = {"data": data, "nitems": count, "itemsize": size, "shape": shape, "strides": strides}
        return lowering.structure(context, builder, array_type, **fields)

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
def _signed(typing_context: Any, index: Any) -> Any:
    return _bit_cast(types.uint64, types.int64)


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
#: An unsigned index as an ordinary integer. Numba makes a float of the sum of one of each.
signed: Callable[[np.uint64], int] = _signed
#: ``yes if condition else no`` without a branch.
select: Callable[[bool, float, float], float] = _select
#: ``sum(c * x**k for k, c in enumerate(coefficients))``.
polynomial: Callable[[float, tuple[float, ...]], float] = _polynomial
