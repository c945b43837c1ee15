"""How the kernels are compiled."""

import pickle
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numba
from llvmlite import ir
from numba.core import caching, serialize
from numba.extending import intrinsic, register_jitable

LANES = 16

# Reordering sums lets loops use vector instructions. Infinities keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_COMPILING = "catehal is compiling its numerical code for first use. This can take a minute."
_NOT_KEPT = (
    "catehal cannot keep its compiled code on disk, so the next run will compile it again. Set "
    "NUMBA_CACHE_DIR to a folder that can be written to."
)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use, and keep the machine code on disk if that is possible."""
    dispatcher: Any = numba.njit(**_OPTIONS)(function)
    try:
        dispatcher._cache = _DiskCache(function)  # what cache=True does, with numba's own class
    except (RuntimeError, OSError):  # numba found no folder that it may write to
        dispatcher._cache = _NoCache()
    return dispatcher


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` as a part of the kernels that call it, which is quicker than by itself."""
    return register_jitable(**_OPTIONS)(function)


@cache
def _say_once(line: str) -> None:
    with suppress(OSError):
        print(line, file=sys.stderr, flush=True)


class _CheckedCode(caching.CompileResultCacheImpl):
    """Machine code with a checksum, since damaged code would crash the process or miscalculate."""

    def reduce(self, compiled: Any) -> tuple[int, bytes]:
        code = serialize.dumps(super().reduce(compiled))
        return zlib.crc32(code), code

    def rebuild(self, context: Any, stored: tuple[int, bytes]) -> Any:
        checksum, code = stored
        if zlib.crc32(code) != checksum:
            raise ValueError("The cached code is damaged.")
        return super().rebuild(context, pickle.loads(code))


class _DiskCache(caching.FunctionCache):
    """The cache only saves time, so no fault in it may stop a fit."""

    _impl_class = _CheckedCode

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            compiled = super().load_overload(signature, context)
        except Exception:  # a damaged pickle can raise anything
            compiled = None
            with suppress(OSError):
                self.flush()  # an empty index, to which the new code can be added
        if compiled is None:
            _say_once(_COMPILING)
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:  # a full disk, or a damaged index that could not be replaced
            _say_once(_NOT_KEPT)


class _NoCache(caching.NullCache):
    def load_overload(self, signature: Any, context: Any) -> None:
        _say_once(_COMPILING)
        _say_once(_NOT_KEPT)


_intrinsic: Callable[[Any], Any] = intrinsic  # callers leave out the first argument


@_intrinsic
def add_lanes(_: Any, target: Any, to: Any, scale: Any, source: Any, at: Any) -> Any:
    """In kernels: `target.flat[to : to + LANES] += scale * source.flat[at : at + LANES]`.

    As a loop it is too short for the compiler to vectorise well, and it is the innermost one.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.DoubleType(), LANES)

        def pointer(k: int) -> Any:
            array = context.make_array(signature.args[k])(context, builder, arguments[k])
            return builder.bitcast(builder.gep(array.data, [arguments[k + 1]]), vector.as_pointer())

        scales = vector(None)
        for lane in range(LANES):
            scales = builder.insert_element(scales, arguments[2], ir.IntType(32)(lane))
        product = builder.fmul(scales, builder.load(pointer(3), align=8), flags=["contract"])
        total = builder.fadd(builder.load(pointer(0), align=8), product, flags=["contract"])
        builder.store(total, pointer(0), align=8)

    return numba.void(target, numba.int64, numba.float64, source, numba.int64), generate
