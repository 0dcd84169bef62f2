"""A vector of 16 floats for Numba, which LLVM maps onto the registers that the CPU has.

Loops that carry values from pixel to pixel defeat automatic vectorisation, so it is explicit.
"""

import functools
import hashlib
import operator
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
# Kernels allocate nothing, so they do without reference counts, which would be atomic.
inlined = numba.njit(forceinline=True, error_model="numpy", _nrt=False)


def kernel(function: Any) -> Any:
    """Compiled at its first call, and kept on disk if a folder is writable."""
    compiled = numba.njit(nogil=True, error_model="numpy", _nrt=False)(function)
    try:
        compiled.enable_caching()
    except RuntimeError:
        return compiled
    try:
        # Numba would watch the kernel's own file alone, and miss an edit to what that inlines.
        index = compiled._cache._cache_file
        index._source_stamp = index._source_stamp, _sources()
    except AttributeError:
        warnings.warn("this Numba hides its cache, so kernels are not kept on disk", stacklevel=2)
        return numba.njit(nogil=True, error_model="numpy", _nrt=False)(function)
    return compiled


@functools.cache
def _sources() -> str:
    paths = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        lane = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, LANES))


def _shuffle(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    order = ir.Constant(ir.VectorType(ir.IntType(32), LANES), list(lanes))
    return builder.shuffle_vector(first, second, order)


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Code for `emit(builder, *vectors)`; a number among the arguments fills every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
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


def _window(first: int) -> Callable[..., Any]:
    """Code for the lanes from `first` on, of two vectors side by side."""
    return _lowering(lambda builder, a, b: _shuffle(builder, a, b, range(first, first + LANES)))


def _define_operator(function: Any, instruction: str) -> None:
    def result(a: Any, b: Any) -> Any:
        return next((kind for kind in (a, b) if isinstance(kind, Vector)), None)

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return getattr(builder, instruction)(a, b, flags=("contract",))

    type_callable(function)(lambda context: result)
    for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(function, *kinds)(_lowering(emit))


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


@intrinsic
def if_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where `a < b`. At least one of the two is a vector."""

    def emit(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return (a if isinstance(a, Vector) else b)(a, b, then, otherwise), _lowering(emit)


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        kind, name = ir.FunctionType(value.type, [value.type]), f"v{LANES}f{a.dtype.bitwidth}"
        root = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.{name}")
        return builder.call(root, [value])

    return a(a), _lowering(emit)


@intrinsic
def next_lanes(_: Any, here: Any, after: Any) -> Any:
    """Each lane's right neighbour; the last comes from `after`."""
    return here(here, after), _window(1)


@intrinsic
def previous_lanes(_: Any, before: Any, here: Any) -> Any:
    """Each lane's left neighbour; the first comes from `before`."""
    return here(before, here), _window(LANES - 1)


@intrinsic
def lane_numbers(_: Any, like: Any) -> Any:
    """0, 1, 2, ... in the dtype of the array `like`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        return ir.Constant(kind, [float(lane) for lane in range(LANES)])

    return Vector(like.dtype)(like), generate


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = signature.args[0]
    data = context.make_array(array)(context, builder, arguments[0]).data
    kind = context.get_value_type(Vector(array.dtype))
    return builder.bitcast(builder.gep(data, [arguments[1]]), kind.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The entries from the flat `index` of a contiguous array. Nothing checks the bounds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return Vector(array.dtype)(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, value), generate
