"""Asks early for rows beyond the L2 cache. Their fields are too short for the CPU to foresee."""

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from torchpd._backends.cpu.arrays import Array
from torchpd._backends.cpu.simd import Intrinsic, Values, inlined

ROWS_AHEAD = 4  # tuned
LINE_BYTES = 64  # cited: the cache line of x86 and of most ARM CPUs


@intrinsic
def _prefetch(_: object, array: types.Type, index: types.Type) -> Intrinsic:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        data = context.make_array(array)(context, builder, arguments[0]).data
        at = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        values = [at, *map(ir.IntType(32), (0, 3, 1))]  # to read, to keep, and no code
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, values)
        return context.get_dummy_value()

    return types.none(array, types.intp), generate


@inlined
def fetch_ahead(array: Array, row: int, length: int) -> None:
    """For rows of `length` entries, taken in turn. It is a hint, and harmless past the end."""
    start = (row + ROWS_AHEAD) * length
    for at in range(start, start + length, LINE_BYTES // array.itemsize):
        _prefetch(array, at)
