"""A small kernel that leans on Numba and LLVM as the others do, to find out whether they build."""

import numpy as np
from numba.cpython.unsafe.tuple import tuple_setitem

from torchpd._backends.cpu.arrays import Array
from torchpd._backends.cpu.simd import (
    LANES,
    Vector,
    inlined,
    inverse_root,
    kernel,
    load_some,
    repeated,
    store_some,
)


@inlined
def _root(value: Vector) -> Vector:
    pair = tuple_setitem(repeated(value, (0, 1)), 1, inverse_root(value))
    return pair[0] * pair[1]


@kernel
def _first_roots(values: Array, count: int) -> None:
    store_some(values, 0, count, _root(load_some(values, 0, count)))


def check() -> None:
    values = np.full(LANES, 9, np.float32)
    _first_roots(values, 3)
    if not np.allclose(values, [3] * 3 + [9] * (LANES - 3)):
        raise ArithmeticError("a trial gave wrong values")
