"""Runs a block of iterations on tiles.

A row of `steps` is `(r, σ, α, cx, cy)`. For a backward pass, the tape follows the tile's rows in
the state.
"""

from torchpd._backends.cpu.arrays import Array, Arrays
from torchpd._backends.cpu.simd import called, inlined, kernel
from torchpd._backends.tv.cpu import rows
from torchpd._backends.tv.cpu.rows import Move, Places, Row, Scratch, Step
from torchpd._backends.tv.cpu.transfer import (
    Box,
    clear,
    clear_edges,
    clear_margins,
    gather,
    padded_width,
    scatter,
)

# Tuned: the iterations that follow each other down a tile, a row apart, to share the L1 cache.
WAVE = 4
Problem = tuple[int, Array, Array, float]  # the mode, z, the weights, and the least squared length


@inlined
def row_of(tile: Array, row: int) -> Row:
    return row, padded_width(tile), 1 if tile[1] + row + 1 < tile[2] else 0


@inlined
def step_of(steps: Array, k: int) -> Step:
    return steps[k, 1], steps[k, 2], steps[k, 3], steps[k, 4]


@inlined
def _taped(tile: Array, row: int, k: int, count: int) -> Row:
    """`row_of` the state before sweep `k`.

    Only the rows between a sweep and its adjoint are needed, so each later state is a short ring
    and the tape, `count·(count − 1)` rows in all, stays in the L2 cache.
    """
    index, width, down = row_of(tile, row)
    if k > 0:
        size = 2 * (count - k)
        slot = row % size
        index = tile[2] - tile[1] + (k - 1) * (2 * count - k) + slot
        down *= 1 if slot + 1 < size else 1 - size
    return index, width, down


@inlined
def _core(tile: Array) -> Box:
    return tile[5], tile[6], tile[7], tile[8]


@inlined
def _reaches_core(tile: Array, row: int, sweeps: int) -> bool:
    """Whether the tile has this `row`, and it matters to the core after this many sweeps."""
    return bool(max(tile[1], tile[5] - sweeps) <= tile[1] + row < min(tile[2], tile[6] + sweeps))


@called
def load_tile(tile: Array, scratch: Scratch, problem: Problem, start: Arrays) -> None:
    """The data, and the state `start = (x, y)` with no move."""
    whole, nothing = (tile[1], tile[2], tile[3], tile[4]), start[0][:0]
    clear_margins(scratch.state, tile)
    gather(problem[1], scratch.data, rows.Z, tile, whole)
    gather(problem[2], scratch.data, rows.W0, tile, whole)
    gather(start[0], scratch.state, rows.X, tile, whole)
    gather(start[1], scratch.state, rows.Y0, tile, whole)
    gather(nothing, scratch.state, rows.D, tile, whole)
    clear_edges(scratch.state, rows.Y0, tile)
    clear(scratch.lines)
    for column in range(tile[4] - tile[3] - 1):
        scratch.lines[0, rows.EDGE, column] = 1


@called
def load_gradients(tile: Array, to_result: Arrays, gradients: Array) -> None:
    clear(gradients)
    gather(to_result[0], gradients, rows.TO_X, tile, _core(tile))
    gather(to_result[1], gradients, rows.P0, tile, _core(tile))
    clear_edges(gradients, rows.P0, tile)


@inlined
def _next_move(steps: Array, k: int) -> Move:
    """For `rows.primal_half`. After the last iteration there is none."""
    one = steps.dtype.type(1)
    return (one, steps[k, 0], one + steps[k, 2]) if k < len(steps) else (one, one - one, one)


@called
def _begin(tile: Array, scratch: Scratch, problem: Problem, steps: Array, start: Arrays) -> None:
    load_tile(tile, scratch, problem, start)
    clear(scratch.above[0])
    for row in range(tile[2] - tile[1]):
        places = row, row_of(tile, row), row
        rows.primal_half(False, scratch, 0, places, step_of(steps, 0), _next_move(steps, 0))


@inlined
def sweep(
    scratch: Scratch, problem: Problem, lag: int, places: Places, step: Step, move: Move
) -> None:
    """Both halves. Constant arguments in each copy keep the branches out of the loops."""
    mode, floor = problem[0], problem[3]
    corrects = mode == rows.ANISOTROPIC or step[2] != 0 or step[3] != 0
    if mode == rows.LINEARISED:
        rows.dual_half(rows.LINEARISED, False, scratch, places, step, floor)
    elif mode == rows.ANISOTROPIC:
        rows.dual_half(rows.ANISOTROPIC, True, scratch, places, step, floor)
    elif not corrects:
        rows.dual_half(rows.ISOTROPIC, False, scratch, places, step, floor)
    else:
        rows.dual_half(rows.ISOTROPIC, True, scratch, places, step, floor)
    if corrects:
        rows.primal_half(True, scratch, lag, places, step, move)
    else:
        rows.primal_half(False, scratch, lag, places, step, move)


@inlined
def dual_sweep_back(
    scratch: Scratch,
    problem: Problem,
    gradients: Array,
    places: tuple[Row, Row],
    step: Step,
    to_step: Array,
) -> None:
    if problem[0] == rows.ISOTROPIC:
        rows.dual_half_back(rows.ISOTROPIC, scratch, gradients, places, step, problem[3], to_step)
    else:
        rows.dual_half_back(rows.ANISOTROPIC, scratch, gradients, places, step, problem[3], to_step)


@called
def _iterate(tile: Array, scratch: Scratch, problem: Problem, steps: Array) -> None:
    for first in range(0, len(steps), WAVE):
        clear(scratch.above[:WAVE])
        for front in range(tile[2] - tile[1] + WAVE - 1):
            for lag in range(min(WAVE, len(steps) - first)):
                row, k = front - lag, first + lag
                if _reaches_core(tile, row, len(steps) - k):
                    places = row, row_of(tile, row), row
                    sweep(
                        scratch, problem, lag, places, step_of(steps, k), _next_move(steps, k + 1)
                    )


@called
def _there_and_back(
    tile: Array, scratch: Scratch, problem: Problem, steps: Array, gradients: Array, to_steps: Array
) -> None:
    """All the sweeps, and then their adjoints, follow each other down the tile a row apart."""
    count = len(steps)
    clear(scratch.above)
    for front in range(tile[2] - tile[1] + 2 * count - 2):
        for k in range(count - 1):
            row = front - k
            if _reaches_core(tile, row, count - k):
                places = row, _taped(tile, row, k, count), _taped(tile, row, k + 1, count)[0]
                sweep(scratch, problem, k, places, step_of(steps, k), _next_move(steps, k + 1))
        for k in range(count - 1, -1, -1):
            lag = 2 * count - 2 - k
            row = front - lag
            if _reaches_core(tile, row, count - k):
                both, step = (row_of(tile, row), _taped(tile, row, k, count)), step_of(steps, k)
                dual_sweep_back(scratch, problem, gradients, both, step, to_steps[k])
                rows.primal_half_back(
                    True, scratch, gradients, lag, both, step, steps[k, 0], to_steps[k]
                )
    for row in range(tile[2] - tile[1]):
        rows.end_back(scratch, gradients, row_of(tile, row))


@called
def hand_out(tile: Array, box: Box, gradients: Array, totals: Arrays, first: bool) -> None:
    """The `first` to reach a pixel writes the gradients of `x` and `y`; all else is added."""
    scatter(gradients, rows.TO_X, tile, box, totals[0], not first)
    scatter(gradients, rows.P0, tile, box, totals[1], not first)
    scatter(gradients, rows.TO_Z, tile, box, totals[2], True)
    scatter(gradients, rows.TO_W0, tile, box, totals[3], True)


@kernel
def advance_tiles(
    tiles: Array, scratch: Scratch, problem: Problem, steps: Array, start: Arrays, result: Arrays
) -> None:
    """Write each core of `result`, the pair `(x, y)` after `steps`."""
    for t in range(len(tiles)):
        _begin(tiles[t], scratch, problem, steps, start)
        _iterate(tiles[t], scratch, problem, steps)
        scatter(scratch.state, rows.X, tiles[t], _core(tiles[t]), result[0], False)
        scatter(scratch.state, rows.Y0, tiles[t], _core(tiles[t]), result[1], False)


@kernel
def pull_back_tiles(
    tiles: Array,
    scratch: Scratch,
    problem: Problem,
    steps: Array,
    start: Arrays,
    to_result: Arrays,
    totals: Arrays,
    gradients: Array,
    to_steps: Array,
) -> None:
    """Pull each core of `to_result` back through `steps`, onto its whole tile.

    The cores go to `totals`, the gradients of `x`, `y`, `z` and the weights. Halos wait in
    `gradients` for `add_halos`; tiles without any share its one row.
    """
    for t in range(len(tiles)):
        tile, held = tiles[t], gradients[min(t, len(gradients) - 1)]
        _begin(tile, scratch, problem, steps, start)
        load_gradients(tile, to_result, held)
        _there_and_back(tile, scratch, problem, steps, held, to_steps[t])
        hand_out(tile, _core(tile), held, totals, True)


@kernel
def add_halos(tiles: Array, gradients: Array, totals: Arrays) -> None:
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
            hand_out(tile, box, gradients[t], totals, False)
