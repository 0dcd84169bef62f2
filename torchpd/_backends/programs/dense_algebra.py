"""Linear algebra on one small matrix, inside a kernel. Matrix rows are padded to whole vectors."""

import math

import numba

from torchpd._backends.cpu.arrays import Array
from torchpd._backends.cpu.simd import LANES, load, store

# Sums may be reordered, so that they use vectors.
routine = numba.njit(
    error_model="numpy",
    fastmath={"reassoc", "contract"},
    _nrt=False,
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
)


@routine
def dot(a: Array, b: Array) -> float:
    """Over the length of `a`."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@routine
def dot_of_sizes(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += abs(a[i] * b[i])
    return total


@routine
def add(target: Array, factor: float, source: Array) -> None:
    """Over the length of `target`."""
    for i in range(len(target)):
        target[i] += factor * source[i]


@routine
def assign(target: Array, factor: float, source: Array) -> None:
    for i in range(len(target)):
        target[i] = factor * source[i]


@routine
def clear(target: Array) -> None:
    for i in range(len(target)):
        target[i] = 0.0


@routine
def add_rows(row: Array, first: int, last: int, weights: Array, matrix: Array, count: int) -> None:
    """`row[first:last] += weights[:count] @ matrix`, in whole vectors."""
    width = matrix.shape[1]
    for at in range(first - first % LANES, last, LANES):
        total = load(row, at)
        for k in range(count):
            total = total + weights[k] * load(matrix, k * width + at)
        store(row, at, total)


@routine
def cholesky(U: Array, size: int, width: int, least: float, work: Array) -> int:
    """In place, on the upper triangle; the columns from `size` to `width` become `U⁻ᵀ` times them.

    A row whose pivot is below `least` of its diagonal is left out, with an infinite pivot. The
    result counts those.
    """
    dropped = 0
    for i in range(size):
        row, diagonal = U[i], U[i, i]
        for k in range(i):
            work[k] = -U[k, i]
        add_rows(row, i, width, work, U, i)
        clear(row[:i])
        if row[i] > least * diagonal:
            assign(row[i:width], 1 / math.sqrt(row[i]), row[i:width])
        else:
            clear(row[i:width])
            row[i], dropped = math.inf, dropped + 1
    return dropped


@routine
def solve_lower(U: Array, v: Array) -> None:
    """`v ← U⁻ᵀv`."""
    for i in range(len(v)):
        v[i] /= U[i, i]
        add(v[i + 1 :], -v[i], U[i, i + 1 :])


@routine
def solve_upper(U: Array, v: Array) -> None:
    """`v ← U⁻¹v`."""
    for i in range(len(v) - 1, -1, -1):
        v[i] = (v[i] - dot(v[i + 1 :], U[i, i + 1 :])) / U[i, i]
