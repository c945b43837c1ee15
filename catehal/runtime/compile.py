"""How the kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

LANES = 16

# Reordering sums lets loops use vector instructions. Infinities keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use, and keep the machine code on disk if that is possible."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # numba found no folder that it may write to
        return numba.njit(**_OPTIONS)(function)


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
