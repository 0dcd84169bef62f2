"""A vector of floats for Numba, as wide as the CPU's registers: a wider one would be spilt.

Loops that carry values from pixel to pixel defeat automatic vectorisation, so it is explicit.
"""

import operator
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_jitable,
    register_model,
    type_callable,
)

from torchpd._backends.cpu.cache import keep_on_disk

Values = Sequence[ir.Value]
Intrinsic = tuple[Signature, Callable[..., ir.Value]]  # its types, and what generates its code

_FEATURES = numba.config.CPU_FEATURES  # where NUMBA_CPU_FEATURES overrides the host's
_FEATURES = binding.get_host_cpu_features().flatten() if _FEATURES is None else _FEATURES
LANES = 16 if "+avx512f" in _FEATURES.split(",") else 8
_ALIGNED = ir.IntType(32)(4)
# Kernels allocate nothing, so they do without reference counts, which would be atomic.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
# The parts of kernels. Under `njit`, each would be compiled again for every constant argument.
inlined = register_jitable(forceinline=True, **_OPTIONS)
called = register_jitable(forceinline=False, **_OPTIONS)


def kernel(function: Callable[..., Any]) -> Any:
    """Compiled at its first call, and kept on disk if a folder is writable."""
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    try:
        keep_on_disk(compiled, LANES)
    except AttributeError:
        warnings.warn("this Numba hides its cache, so kernels are not kept on disk", stacklevel=2)
        return numba.njit(nogil=True, **_OPTIONS)(function)
    return compiled


class Vector(types.Type):
    """Numba's type of `LANES` floats. In kernels it also annotates the values of that type."""

    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        lane = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, LANES))


def _shuffle(
    builder: ir.IRBuilder, first: ir.Value, second: ir.Value, lanes: Iterable[int]
) -> ir.Value:
    order = ir.Constant(ir.VectorType(ir.IntType(32), LANES), list(lanes))
    return builder.shuffle_vector(first, second, order)


def _lowering(emit: Callable[..., ir.Value]) -> Callable[..., ir.Value]:
    """Code for `emit(builder, *vectors)`; a number among the arguments fills every lane."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        result, vectors = signature.return_type, []
        for kind, value in zip(signature.args, arguments, strict=True):
            if not isinstance(kind, Vector):
                number = context.cast(builder, value, kind, result.dtype)
                empty = ir.Constant(context.get_value_type(result), None)
                value = builder.insert_element(empty, number, ir.IntType(32)(0))
                value = _shuffle(builder, value, empty, [0] * LANES)
            vectors.append(value)
        return emit(builder, *vectors)

    return generate


def _define_operator(function: Callable[..., object], instruction: str) -> None:
    def result(a: types.Type, b: types.Type) -> types.Type:
        return next((kind for kind in (a, b) if isinstance(kind, Vector)), None)

    def emit(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
        return getattr(builder, instruction)(a, b, flags=("contract",))

    type_callable(function)(lambda context: result)
    for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(function, *kinds)(_lowering(emit))


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


@intrinsic
def if_less(
    _: object, a: types.Type, b: types.Type, then: types.Type, otherwise: types.Type
) -> Intrinsic:
    """`then` in the lanes where `a < b`. At least one of the two is a vector."""

    def emit(
        builder: ir.IRBuilder, a: ir.Value, b: ir.Value, then: ir.Value, otherwise: ir.Value
    ) -> ir.Value:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return (a if isinstance(a, Vector) else b)(a, b, then, otherwise), _lowering(emit)


@intrinsic
def inverse_root(_: object, a: types.Type) -> Intrinsic:
    """`1/√a`. The flags allow the CPU's estimate with a Newton step, in single precision."""

    def emit(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        kind, name = ir.FunctionType(value.type, [value.type]), f"v{LANES}f{a.dtype.bitwidth}"
        root = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.{name}")
        flags = ("afn", "arcp", "contract", "ninf")
        return builder.fdiv(value.type(1), builder.call(root, [value], fastmath=flags), flags=flags)

    return a(a), _lowering(emit)


@intrinsic
def repeated(_: object, value: types.Type, like: types.Type) -> Intrinsic:
    """A tuple of `value`, as long as the tuple `like`."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        return context.make_tuple(builder, signature.return_type, [arguments[0]] * len(like))

    return types.UniTuple(value, len(like))(value, like), generate


@intrinsic
def partner_lanes(_: object, a: types.Type) -> Intrinsic:
    """The two lanes of each pair, swapped."""
    order = [lane ^ 1 for lane in range(LANES)]
    return a(a), _lowering(lambda builder, value: _shuffle(builder, value, value, order))


@intrinsic
def previous_lanes(_: object, before: types.Type, here: types.Type) -> Intrinsic:
    """Each lane's left neighbour; the first comes from `before`."""
    order = range(LANES - 1, 2 * LANES - 1)
    return here(before, here), _lowering(lambda builder, a, b: _shuffle(builder, a, b, order))


@intrinsic
def lane_numbers(_: object, like: types.Type) -> Intrinsic:
    """0, 1, 2, ... in the dtype of the array `like`."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        kind = context.get_value_type(signature.return_type)
        return ir.Constant(kind, [float(lane) for lane in range(LANES)])

    return Vector(like.dtype)(like), generate


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
) -> ir.Value:
    array = signature.args[0]
    data = context.make_array(array)(context, builder, arguments[0]).data
    kind = context.get_value_type(Vector(array.dtype))
    return builder.bitcast(builder.gep(data, [arguments[1]]), kind.as_pointer())


@intrinsic
def load(_: object, array: types.Type, index: types.Type) -> Intrinsic:
    """The entries from the flat `index` of a contiguous array. Nothing checks the bounds."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return Vector(array.dtype)(array, types.intp), generate


@intrinsic
def store(_: object, array: types.Type, index: types.Type, value: types.Type) -> Intrinsic:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, value), generate


@intrinsic
def copy_transposed(
    _: object, array: types.Type, source: types.Type, target: types.Type, stride: types.Type
) -> Intrinsic:
    """Of a square of `LANES` vectors, `stride` apart, to another place in `array`."""
    lanes = range(LANES)
    # CPUs shuffle cheaply within four lanes, so such squares turn first, and then change places.
    zips = [[i // 4 * 4 + i % 4 // 2 + high + i % 2 * LANES for i in lanes] for high in (0, 2)]

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        def addresses(first: ir.Value) -> list[ir.Value]:
            ends = (
                builder.add(first, builder.mul(arguments[3], first.type(i))) for i in range(LANES)
            )
            return [_address(context, builder, signature, (arguments[0], at)) for at in ends]

        rows = [builder.load(at, align=4) for at in addresses(arguments[1])]
        for _ in range(2):
            firsts = (i // 4 * 4 + i % 4 // 2 for i in lanes)
            rows = [
                _shuffle(builder, rows[k], rows[k + 2], zips[i % 2]) for i, k in enumerate(firsts)
            ]
        for size in (4, 8)[: LANES // 8]:
            swaps = [
                [(j & ~size | high) + bool(j & size) * LANES for j in lanes] for high in (0, size)
            ]
            rows = [
                _shuffle(builder, rows[i & ~size], rows[i | size], swaps[bool(i & size)])
                for i in lanes
            ]
        for row, at in zip(rows, addresses(arguments[2]), strict=True):
            builder.store(row, at, align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, types.intp), generate


def _masked(
    builder: ir.IRBuilder,
    action: str,
    count: ir.Value,
    vector: ir.Value,
    operands: Callable[[ir.Value], Values],
) -> ir.Value:
    """LLVM's masked load or store of the first `count` lanes; `operands` places the mask."""
    lanes, zero = ir.VectorType(ir.IntType(32), LANES), ir.IntType(32)(0)
    count = builder.insert_element(lanes(None), builder.trunc(count, lanes.element), zero)
    counts = _shuffle(builder, count, count, [0] * LANES)
    values = operands(builder.icmp_signed("<", lanes(list(range(LANES))), counts))
    result = vector if action == "load" else ir.VoidType()
    name = f"llvm.masked.{action}.v{LANES}{vector.element.intrinsic_name}.p0"
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


@intrinsic
def load_some(_: object, array: types.Type, index: types.Type, count: types.Type) -> Intrinsic:
    """The first `count` lanes of `load`, and zeros."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        at, kind = _address(context, builder, signature, arguments), context.get_value_type(result)
        return _masked(builder, "load", arguments[2], kind, lambda m: [at, _ALIGNED, m, kind(None)])

    result = Vector(array.dtype)
    return result(array, types.intp, types.intp), generate


@intrinsic
def store_some(
    _: object, array: types.Type, index: types.Type, count: types.Type, value: types.Type
) -> Intrinsic:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        at, new = _address(context, builder, signature, arguments), arguments[3]
        _masked(builder, "store", arguments[2], new.type, lambda mask: [new, at, _ALIGNED, mask])
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, value), generate
