"""Goldfarb and Idnani's dual active-set method, on the Gram matrix of a QP's whitened rows.

`G` has a unit diagonal, and belongs to the `rows` of the QP, divided by their `lengths`.
Multipliers `y` move those rows from their unconstrained `image` to `image − Gy`. `L` is the
Cholesky factor of `G` on the rows that are `held` at a bound.
"""

import math

from torchpd._backends.cpu.arrays import Array, Arrays
from torchpd._backends.cpu.simd import kernel
from torchpd._backends.programs.dense_algebra import add, assign, clear, dot, routine

# Both are tuned.
LEAST_PIVOT = 1e-9  # a row with a smaller pivot depends on the others
NOISE = 1e-14  # of a row's terms: a smaller violation is rounding


@kernel
def search(gram: Arrays, data: Arrays, most: int, scratch: Arrays) -> None:
    """From the multipliers `y`, in place. `steps` gets their count, which is at `most` that."""
    (G, rows, lengths), (image, lower, upper, y, steps), (L, held, work) = gram, data, scratch
    low, high, dual, side = work[0], work[1], work[2], work[3]
    for b in range(len(y)):
        below, above, count = lower[b % len(lower)], upper[b % len(upper)], 0
        for i in range(len(rows)):
            r = rows[i]
            low[i] = (below[r] - image[b, r]) / lengths[i]
            high[i] = (above[r] - image[b, r]) / lengths[i]
            dual[i] = side[i] = 0.0
            is_bound = y[b, r] != 0 and math.isfinite(high[i] if y[b, r] > 0 else low[i])
            if is_bound and _appended(G, L, held, count, i):
                dual[i], side[i], count = y[b, r] * lengths[i], math.copysign(1, y[b, r]), count + 1
        steps[b] = _search(G, L, held, count, work, most)
        clear(y[b])
        for i in range(len(rows)):
            y[b, rows[i]] = dual[i] / lengths[i]


@kernel
def hold(gram: Arrays, data: Arrays, scratch: Arrays) -> None:
    """The multipliers `y` of the `active` rows that remove their `excess`."""
    (G, rows, lengths), (active, excess, y), (L, held, work) = gram, data, scratch
    for b in range(len(y)):
        count = 0
        for i in range(len(rows)):
            if active[b, rows[i]] and _appended(G, L, held, count, i, 0.0):
                work[0, count], count = excess[b, rows[i]] / lengths[i], count + 1
        _forward(L, work[0, :count])
        _backward(L, work[0, :count])
        for k in range(count):
            y[b, rows[held[k]]] = work[0, k] / lengths[held[k]]


@routine
def _search(G: Array, L: Array, held: Array, count: int, work: Array, most: int) -> int:
    low, high, dual, side, moved = work[0], work[1], work[2], work[3], work[4]
    new = -1  # a violated row that is not yet held, since it depends on those that are
    for step in range(1, most + 1):
        if new >= 0 and _appended(G, L, held, count, new):
            new, count = -1, count + 1
        move = work[5, :count]
        if new >= 0:  # shift force onto it, which moves no row
            assign(move, -side[new], L[count])
            _backward(L, move)
        else:  # head for the multipliers that hold each row at its bound
            for k in range(count):
                move[k] = -high[held[k]] if side[held[k]] > 0 else -low[held[k]]
            _forward(L, move)
            _backward(L, move)
            for k in range(count):
                move[k] -= dual[held[k]]
        length, blocking = math.inf if new >= 0 else 1.0, -1
        for k in range(count):
            if move[k] * side[held[k]] < 0 and -dual[held[k]] / move[k] < length:
                length, blocking = -dual[held[k]] / move[k], k
        if length == math.inf:
            return step  # the bounds contradict each other
        for k in range(count):
            dual[held[k]] += length * move[k]
        if new >= 0:
            dual[new] += length * side[new]
        if blocking >= 0:
            dual[held[blocking]] = side[held[blocking]] = 0.0
            _remove(L, held, count, blocking)
            count -= 1
            continue
        assign(moved, 0.0, dual)
        terms = worst = 0.0
        for k in range(count):
            add(moved, -dual[held[k]], G[held[k]])
            terms += abs(dual[held[k]])
        for i in range(len(G)):
            violation = max(moved[i] - high[i], low[i] - moved[i]) - NOISE * terms
            if violation > worst and side[i] == 0:
                worst, new = violation, i
        if new < 0:
            return step
        side[new] = 1.0 if moved[new] > high[new] else -1.0
    return most


@routine
def _appended(
    G: Array, L: Array, held: Array, count: int, i: int, least: float = LEAST_PIVOT
) -> bool:
    """Hold row `i` too, unless it depends on the others. `L[count]` gets `L⁻¹G[held, i]` anyway."""
    row = L[count, :count]
    for k in range(count):
        row[k] = G[i, held[k]]
    _forward(L, row)
    pivot = 1.0 - dot(row, row)
    if not pivot > least or count + 1 == len(L):
        return False
    L[count, count], held[count] = math.sqrt(pivot), i
    return True


@routine
def _remove(L: Array, held: Array, count: int, first: int) -> None:
    """Delete a row, and make `L` triangular again by Givens rotations."""
    for k in range(first, count - 1):
        held[k] = held[k + 1]
        assign(L[k, : k + 2], 1.0, L[k + 1])
    for k in range(first, count - 1):
        length = math.hypot(L[k, k], L[k, k + 1])
        c, s = L[k, k] / length, L[k, k + 1] / length
        for j in range(k, count - 1):
            L[j, k], L[j, k + 1] = c * L[j, k] + s * L[j, k + 1], c * L[j, k + 1] - s * L[j, k]


@routine
def _forward(L: Array, v: Array) -> None:
    """`v ← L⁻¹v`."""
    for k in range(len(v)):
        v[k] = (v[k] - dot(v[:k], L[k])) / L[k, k]


@routine
def _backward(L: Array, v: Array) -> None:
    """`v ← L⁻ᵀv`."""
    for k in range(len(v) - 1, -1, -1):
        v[k] /= L[k, k]
        add(v[:k], -v[k], L[k])
