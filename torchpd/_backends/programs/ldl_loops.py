"""Sparse `LDLᵀ` for 16 matrices of one pattern at once, one in each lane.

A factor is `(fill, LANES)`: the diagonal `D`, and then the columns of `L`. `samples` gives each
lane's row of the batch, or −1.
"""

from torchpd._backends.cpu.arrays import Array, Arrays
from torchpd._backends.cpu.simd import LANES, kernel, load, store


@kernel
def factor(pattern: Arrays, values: Array, samples: Array, result: Array, places: Array) -> None:
    """Column by column, each less the multiples of those to its left."""
    starts, rows, _, slots, row_starts, row_columns, row_slots = pattern
    result.fill(0.0)
    for entry in range(len(slots)):
        for lane in range(LANES):
            result[slots[entry], lane] = values[max(samples[lane], 0), entry]
    for j in range(len(starts) - 1):
        for p in range(starts[j], starts[j + 1]):
            places[rows[p]] = p * LANES
        pivot = load(result, j * LANES)
        for entry in range(row_starts[j], row_starts[j + 1]):
            k, first = row_columns[entry], row_slots[entry]
            multiple = load(result, first * LANES) * load(result, k * LANES)
            pivot = pivot - multiple * load(result, first * LANES)
            for p in range(first + 1, starts[k + 1]):
                at = places[rows[p]]
                store(result, at, load(result, at) - multiple * load(result, p * LANES))
        store(result, j * LANES, pivot)
        inverse = 1.0 / pivot
        for p in range(starts[j], starts[j + 1]):
            store(result, p * LANES, load(result, p * LANES) * inverse)


@kernel
def solve(
    pattern: Arrays, L: Array, samples: Array, rhs: Array, result: Array, work: Array
) -> None:
    starts, rows, order = pattern[:3]
    size = len(order)
    for lane in range(LANES):
        for j in range(size):
            work[j, lane] = rhs[max(samples[lane], 0), order[j]]
    for j in range(size):
        known = load(work, j * LANES)
        for p in range(starts[j], starts[j + 1]):
            store(work, rows[p] * LANES, load(work, rows[p] * LANES) - known * load(L, p * LANES))
    for j in range(size - 1, -1, -1):
        found = load(work, j * LANES) / load(L, j * LANES)
        for p in range(starts[j], starts[j + 1]):
            found = found - load(L, p * LANES) * load(work, rows[p] * LANES)
        store(work, j * LANES, found)
    for lane in range(LANES):
        if samples[lane] >= 0:
            for j in range(size):
                result[samples[lane], order[j]] = work[j, lane]
