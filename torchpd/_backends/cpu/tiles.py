"""Runs a block of iterations on tiles. `problem` is `(mode, z, weight, floor)`.

`scratch` is one thread's `(state, data, above)`. For a backward pass, the tape follows the tile's
rows in `state`.
"""

from typing import Any

from torchpd._backends.cpu import rows
from torchpd._backends.cpu.rows import DATA, GRADIENTS, STATE, Array
from torchpd._backends.cpu.simd import LANES, inlined, kernel, lane_numbers, store
from torchpd._backends.cpu.transfer import chunks, clear_edges, gather, scatter

# Iterations that follow each other down a tile, a row apart, so that they share the L1 cache.
WAVE = 4


@inlined
def _row(tile: Array, row: int) -> Any:
    down = chunks(tile) if tile[1] + row + 1 < tile[2] else 0
    return row * chunks(tile), chunks(tile), down, tile[4] - tile[3] - 1


@inlined
def _taped(tile: Array, row: int, k: int, count: int) -> Any:
    """`_row` of the state before sweep `k`.

    Only the rows between a sweep and its adjoint are needed, so each later state is a short ring
    and the tape, `count·(count − 1)` rows in all, stays in the L2 cache.
    """
    first, across, down, last = _row(tile, row)
    if k > 0:
        size = 2 * (count - k)
        slot = row % size
        first = (tile[2] - tile[1] + (k - 1) * (2 * count - k) + slot) * across
        down *= 1 if slot + 1 < size else 1 - size
    return first, across, down, last


@inlined
def _core(tile: Array) -> Any:
    return tile[5], tile[6], tile[7], tile[8]


@inlined
def _reaches_core(tile: Array, row: int, sweeps: int) -> bool:
    """Whether the tile has this `row`, and it matters to the core after this many sweeps."""
    return bool(max(tile[1], tile[5] - sweeps) <= tile[1] + row < min(tile[2], tile[6] + sweeps))


@kernel
def _zero(array: Array) -> None:
    for at in range(0, array.size, LANES):
        store(array, at, lane_numbers(array) * 0)


@kernel
def _load(tile: Array, scratch: Any, problem: Any, steps: Array, start: Any) -> None:
    (state, data, above), (_, z, weight, _) = scratch, problem
    whole = tile[1], tile[2], tile[3], tile[4]
    gather(z, data, (DATA, rows.Z), tile, whole)
    gather(weight, data, (DATA, rows.W0), tile, whole)
    gather(start[0], state, (STATE, rows.X), tile, whole)
    gather(start[1], state, (STATE, rows.Y0), tile, whole)
    clear_edges(state, (STATE, rows.Y0), tile)
    _zero(above[0])
    for row in range(tile[2] - tile[1]):
        rows.begin(state, data, above[0], _row(tile, row), steps[0, 0])


@inlined
def _sweep(scratch: Any, problem: Any, steps: Array, k: int, lag: int, places: Any) -> None:
    (state, data, above), mode, floor = scratch, problem[0], problem[3]
    r = steps[k + 1, 0] if k + 1 < len(steps) else floor - floor
    step = r, steps[k, 1], steps[k, 2], steps[k, 3], steps[k, 4]
    arguments = state, data, above[lag], places, step, floor
    # A constant mode in each copy keeps the branch out of the loop.
    if mode == rows.ISOTROPIC and step[3] == 0 and step[4] == 0:
        rows.sweep(rows.ISOTROPIC, False, *arguments)
    elif mode == rows.ISOTROPIC:
        rows.sweep(rows.ISOTROPIC, True, *arguments)
    elif mode == rows.ANISOTROPIC:
        rows.sweep(rows.ANISOTROPIC, True, *arguments)
    else:
        rows.sweep(rows.LINEARISED, False, *arguments)


@kernel
def _iterate(tile: Array, scratch: Any, problem: Any, steps: Array) -> None:
    for first in range(0, len(steps), WAVE):
        _zero(scratch[2][:WAVE])
        for front in range(tile[2] - tile[1] + WAVE - 1):
            for lag in range(min(WAVE, len(steps) - first)):
                if _reaches_core(tile, front - lag, len(steps) - first - lag):
                    here = _row(tile, front - lag)
                    _sweep(scratch, problem, steps, first + lag, lag, (here[0], here, here[0]))


@kernel
def _there_and_back(
    tile: Array, scratch: Any, problem: Any, steps: Array, gradients: Array, to_steps: Array
) -> None:
    """All the sweeps, and then their adjoints, follow each other down the tile a row apart."""
    (state, data, above), mode, floor, count = scratch, problem[0], problem[3], len(steps)
    _zero(above)
    for front in range(tile[2] - tile[1] + 2 * count - 2):
        for k in range(count - 1):
            row = front - k
            if _reaches_core(tile, row, count - k):
                old, new = _taped(tile, row, k, count), _taped(tile, row, k + 1, count)
                _sweep(scratch, problem, steps, k, k, (row * chunks(tile), old, new[0]))
        for k in range(count - 1, -1, -1):
            lag = 2 * count - 2 - k
            row = front - lag
            if _reaches_core(tile, row, count - k):
                places = _row(tile, row), _taped(tile, row, k, count)
                step = steps[k, 0], steps[k, 1], steps[k, 2], steps[k, 3], steps[k, 4]
                arguments = state, gradients, data, above[lag], places, step, floor, to_steps[k]
                if mode == rows.ISOTROPIC:
                    rows.sweep_back(rows.ISOTROPIC, *arguments)
                else:
                    rows.sweep_back(rows.ANISOTROPIC, *arguments)
    for row in range(tile[2] - tile[1]):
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
        _load(tiles[t], scratch, problem, steps, start)
        _iterate(tiles[t], scratch, problem, steps)
        scatter(scratch[0], (STATE, rows.X), tiles[t], _core(tiles[t]), result[0], False)
        scatter(scratch[0], (STATE, rows.Y0), tiles[t], _core(tiles[t]), result[1], False)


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
        _load(tile, scratch, problem, steps, start)
        _zero(own)
        gather(to_result[0], own, (GRADIENTS, rows.TO_X), tile, _core(tile))
        gather(to_result[1], own, (GRADIENTS, rows.P0), tile, _core(tile))
        clear_edges(own, (GRADIENTS, rows.P0), tile)
        _there_and_back(tile, scratch, problem, steps, own, to_steps[t])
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
