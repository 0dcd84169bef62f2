"""Runs a block of iterations on tiles. `problem` is `(mode, z, weight, floor)`.

`scratch` is one thread's `(states, data, above)`: one state, or one for each iteration.
"""

from typing import Any

from torchpd.kernels import _rows as rows
from torchpd.kernels._rows import DATA, GRADIENTS, STATE, Array
from torchpd.kernels._simd import LANES, inlined, kernel, lane_numbers, store
from torchpd.kernels._transfer import chunks, clear_edges, gather, scatter

# Iterations that follow each other down a tile, a row apart, so that they share the L1 cache.
WAVE = 4


@inlined
def _row(tile: Array, row: int) -> Any:
    down = chunks(tile) if tile[1] + row + 1 < tile[2] else 0
    return row * chunks(tile), chunks(tile), down, tile[4] - tile[3] - 1


@inlined
def _core(tile: Array) -> Any:
    return tile[5], tile[6], tile[7], tile[8]


@inlined
def _reaches_core(tile: Array, row: int, sweeps: int) -> bool:
    """Whether `row` matters to the core after this many sweeps."""
    return bool(tile[5] - sweeps <= tile[1] + row < tile[6] + sweeps)


@kernel
def _zero(array: Array) -> None:
    for at in range(0, array.size, LANES):
        store(array, at, lane_numbers(array) * 0)


@kernel
def _iterate(tile: Array, scratch: Any, problem: Any, steps: Array, start: Any, count: int) -> None:
    """Load the tile from `start`, and run `count` sweeps."""
    (states, data, above), (mode, z, weight, floor) = scratch, problem
    height, whole = tile[2] - tile[1], (tile[1], tile[2], tile[3], tile[4])
    gather(z, data, (DATA, rows.Z), tile, whole)
    gather(weight, data, (DATA, rows.W0), tile, whole)
    gather(start[0], states[0], (STATE, rows.X), tile, whole)
    gather(start[1], states[0], (STATE, rows.Y0), tile, whole)
    clear_edges(states[0], (STATE, rows.Y0), tile)
    _zero(above[0])
    for row in range(height):
        rows.begin(states[0], data, above[0], _row(tile, row), steps[0, 0])
    for first in range(0, count, WAVE):
        _zero(above)
        for front in range(height + WAVE - 1):
            for lag in range(max(0, front - height + 1), min(WAVE, count - first, front + 1)):
                k, here = first + lag, _row(tile, front - lag)
                if not _reaches_core(tile, front - lag, len(steps) - k):
                    continue
                r = steps[k + 1, 0] if k + 1 < len(steps) else floor - floor
                step = r, steps[k, 1], steps[k, 2], steps[k, 3], steps[k, 4]
                old, new = states[min(k, len(states) - 1)], states[min(k + 1, len(states) - 1)]
                # A constant mode in each copy keeps the branch out of the loop.
                if mode == rows.ISOTROPIC:
                    rows.sweep(rows.ISOTROPIC, old, new, data, above[lag], here, step, floor)
                elif mode == rows.ANISOTROPIC:
                    rows.sweep(rows.ANISOTROPIC, old, new, data, above[lag], here, step, floor)
                else:
                    rows.sweep(rows.LINEARISED, old, new, data, above[lag], here, step, floor)


@kernel
def _iterate_back(
    tile: Array, scratch: Any, problem: Any, steps: Array, gradients: Array, to_steps: Array
) -> None:
    (states, data, above), mode, floor = scratch, problem[0], problem[3]
    height = tile[2] - tile[1]
    for first in range(len(steps) - 1, -1, -WAVE):
        _zero(above)
        for front in range(height + WAVE - 1):
            for lag in range(max(0, front - height + 1), min(WAVE, first + 1, front + 1)):
                k, here = first - lag, _row(tile, front - lag)
                if not _reaches_core(tile, front - lag, len(steps) - k):
                    continue
                step = steps[k, 0], steps[k, 1], steps[k, 2], steps[k, 3], steps[k, 4]
                arguments = states[k], gradients, data, above[lag], here, step, floor, to_steps[k]
                if mode == rows.ISOTROPIC:
                    rows.sweep_back(rows.ISOTROPIC, *arguments)
                else:
                    rows.sweep_back(rows.ANISOTROPIC, *arguments)
    for row in range(height):
        rows.end_back(gradients, _row(tile, row))


@kernel
def _hand_out(tile: Array, box: Any, gradients: Array, totals: Any, first: bool) -> None:
    """The `first` to reach a pixel writes the gradients of `x` and `y`; all else is added."""
    scatter(gradients, (GRADIENTS, rows.TO_X), tile, box, totals[0], not first)
    scatter(gradients, (GRADIENTS, rows.P0), tile, box, totals[1], not first)
    scatter(gradients, (GRADIENTS, rows.TO_Z), tile, box, totals[2], True)
    scatter(gradients, (GRADIENTS, rows.TO_W0), tile, box, totals[3], True)


@kernel
def advance_tiles(
    tiles: Array, scratch: Any, problem: Any, steps: Array, start: Any, result: Any
) -> None:
    """Write each core of `result`, the pair `(x, y)` after `steps`."""
    for t in range(len(tiles)):
        _iterate(tiles[t], scratch, problem, steps, start, len(steps))
        scatter(scratch[0][0], (STATE, rows.X), tiles[t], _core(tiles[t]), result[0], False)
        scatter(scratch[0][0], (STATE, rows.Y0), tiles[t], _core(tiles[t]), result[1], False)


@kernel
def pull_back_tiles(
    tiles: Array,
    scratch: Any,
    problem: Any,
    steps: Array,
    start: Any,
    to_result: Any,
    totals: Any,
    gradients: Array,
    to_steps: Array,
) -> None:
    """Pull each core of `to_result` back through `steps`, onto its whole tile.

    The cores go to `totals`, the gradients of `x`, `y`, `z` and the weights. Halos wait in
    `gradients` for `add_halos`; tiles without any share its one row.
    """
    for t in range(len(tiles)):
        tile, own = tiles[t], gradients[min(t, len(gradients) - 1)]
        _iterate(tile, scratch, problem, steps, start, len(steps) - 1)
        _zero(own)
        gather(to_result[0], own, (GRADIENTS, rows.TO_X), tile, _core(tile))
        gather(to_result[1], own, (GRADIENTS, rows.P0), tile, _core(tile))
        clear_edges(own, (GRADIENTS, rows.P0), tile)
        _iterate_back(tile, scratch, problem, steps, own, to_steps[t])
        _hand_out(tile, _core(tile), own, totals, True)


@kernel
def add_halos(tiles: Array, gradients: Array, totals: Any) -> None:
    """On one thread and in one order, so that results repeat."""
    for t in range(len(tiles)):
        tile = tiles[t]
        top, bottom, left, right = _core(tile)
        for box in (
            (tile[1], top, tile[3], tile[4]),
            (bottom, tile[2], tile[3], tile[4]),
            (top, bottom, tile[3], left),
            (top, bottom, right, tile[4]),
        ):
            _hand_out(tile, box, gradients[t], totals, False)
