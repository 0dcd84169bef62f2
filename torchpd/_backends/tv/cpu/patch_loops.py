"""Whole runs on small planes, where the data's prox is a gain on pixels or on the spectrum.

The move is `d = (I + cA*A)⁻¹(x + τ(z − K*y)) − x`, with `c = τ·weight`; the rest is as in `rows`.
`tiles` holds one whole plane, or two that share their steps `(τ, σ, α, cx, cy)` and their gain.
Each has one of the `scratches`. `system` is `(weight, power, plans, work, moves)`, for
`fourier.damp`; with no `work` the gain is on pixels, and `power` is `(P, 1, H, W)`. `moves` is
`(P, count, H, whole vectors)`, or has empty rows if no gradient is wanted.
"""

from torchpd._backends.cpu.arrays import Array, Arrays
from torchpd._backends.cpu.simd import LANES, called, inlined, kernel, lane_numbers, load, store
from torchpd._backends.tv.cpu import rows
from torchpd._backends.tv.cpu.fourier import Plan, damp
from torchpd._backends.tv.cpu.prefetch import fetch_ahead
from torchpd._backends.tv.cpu.rows import Move, Places, Row, Scratch, Step, add_to, start_of
from torchpd._backends.tv.cpu.tiles import (
    Problem,
    dual_sweep_back,
    hand_out,
    load_gradients,
    load_tile,
    row_of,
    step_of,
    sweep,
)
from torchpd._backends.tv.cpu.transfer import Box, clear, gather, padded_width, scatter

ALIKE = 100  # derived: at this ratio of squared norms, the smaller plane loses one digit
System = tuple[Array, Array, tuple[Plan, Plan], Array, Array]
Scratches = tuple[Scratch, Scratch]


@inlined
def _whole(tile: Array) -> Box:
    return tile[1], tile[2], tile[3], tile[4]


@inlined
def _are_alike(arrays: Arrays, field: int, tile: Array, work: Array) -> bool:
    """Whether two planes may share an FFT, which gives each the rounding errors of the other."""
    first = second = lane_numbers(work) * 0
    for row in range(tile[2]):
        start = start_of(arrays[0], row, field)
        for at in range(start, start + padded_width(tile), LANES):
            a, b = load(arrays[0], at), load(arrays[1], at)
            first, second = first + a * a, second + b * b
    store(work, 0, first)
    store(work, LANES, second)
    one = other = 0.0
    for lane in range(LANES):
        one, other = one + work[lane], other + work[LANES + lane]
    return one < ALIKE * other and other < ALIKE * one


@called
def _resolve(
    tiles: Array, scratches: Scratches, arrays: Arrays, field: int, tau: float, system: System
) -> None:
    """Apply the gain to a `field` of each of `arrays`, in place."""
    (weight, power, plans, work, _), plane = system, tiles[0, 0]
    c = tau * weight[plane]
    if len(work):
        spectrum = power[min(plane, len(power) - 1), 0]
        together = len(tiles) > 1 and _are_alike(arrays, field, tiles[0], work)
        for t in range(1 if together else len(tiles)):
            damp((arrays[t], arrays[1], together), field, spectrum, c, plans, work)
        return
    for t in range(len(tiles)):
        array, data = arrays[t], scratches[t].data
        for row in range(tiles[t, 2]):
            at, gains = start_of(array, row, field), start_of(data, row, rows.W2)
            for j in range(0, padded_width(tiles[t]), LANES):
                store(array, at + j, load(array, at + j) / (1 + c * load(data, gains + j)))


@inlined
def _take_move(state: Array, row: int, width: int, reach: float, kept: Array) -> None:
    """From `x` and `x̄` to `a` and `d`. A `kept` with room gets `d` too."""
    xs, ds = start_of(state, row, rows.X), start_of(state, row, rows.D)
    for j in range(0, width, LANES):
        x = load(state, xs + j)
        d = load(state, ds + j) - x
        store(state, xs + j, x + reach * d)
        store(state, ds + j, d)
        if len(kept):
            store(kept, j, d)


@inlined
def _point_to_resolve(steps: Array, k: int) -> Move:
    """For `rows.primal_half`, to leave `x` and `x + τ(z − K*y)`."""
    one = steps.dtype.type(1)
    tau = steps[min(k, len(steps) - 1), 0]
    return -one / tau, tau, one - one


@inlined
def _reach(steps: Array, k: int) -> float:
    return steps.dtype.type(1) + steps[k, 2]


@called
def _load(tile: Array, scratch: Scratch, problem: Problem, start: Arrays, system: System) -> None:
    load_tile(
        tile,
        Scratch(scratch.state[: tile[2]], scratch.data, scratch.above, scratch.lines),
        problem,
        start,
    )
    if not len(system[3]):
        gather(system[1], scratch.data, rows.W2, tile, _whole(tile))
    clear(scratch.above)


@kernel
def advance_patches(
    tiles: Array,
    scratches: Scratches,
    problem: Problem,
    steps: Array,
    start: Arrays,
    system: System,
    result: Arrays,
) -> None:
    """Write these planes of `result`, the pair `(x, y)` after `steps`."""
    height, width, moves = tiles[0, 2], padded_width(tiles[0]), system[4]
    for t in range(len(tiles)):
        _load(tiles[t], scratches[t], problem, start, system)
        for row in range(height):
            places, move = (row, row_of(tiles[t], row), row), _point_to_resolve(steps, 0)
            rows.primal_half(False, scratches[t], 0, places, step_of(steps, 0), move)
    for k in range(len(steps)):
        _resolve(
            tiles, scratches, (scratches[0].state, scratches[1].state), rows.D, steps[k, 0], system
        )
        step, move = step_of(steps, k), _point_to_resolve(steps, k + 1)
        for t in range(len(tiles)):
            scratch, kept = scratches[t], moves[tiles[t, 0], k]
            clear(scratch.above)
            for row in range(-1, height):
                fetch_ahead(kept, row, kept.shape[1])
                if row + 1 < height:
                    _take_move(scratch.state, row + 1, width, _reach(steps, k), kept[row + 1])
                if row >= 0:
                    sweep(scratch, problem, 0, (row, row_of(tiles[t], row), row), step, move)
    for t in range(len(tiles)):
        scatter(scratches[t].state, rows.X, tiles[t], _whole(tiles[t]), result[0], False)
        scatter(scratches[t].state, rows.Y0, tiles[t], _whole(tiles[t]), result[1], False)


@inlined
def _replayed_half(scratch: Scratch, places: Places, step: Step, reach: float, move: Array) -> None:
    """`rows.primal_half`, where the next `move` is known."""
    (state, _, above, lines), (_, row, target), (_, alpha, cx, _) = scratch, places, step
    old, to, pitch = start_of(state, row[0], 0), start_of(state, target, 0), state.shape[2]
    for j in range(0, row[1], LANES):
        x = load(state, old + rows.X * pitch + j) - alpha * load(state, old + rows.D * pitch + j)
        x, d = x - cx * rows._adjoint(above, j, lines, rows.PASSED0 * pitch + j), load(move, j)
        store(state, to + rows.X * pitch + j, x + reach * d)
        store(state, to + rows.D * pitch + j, d)
    state[target, rows.X, row[1]] = state[target, rows.D, row[1]] = 0  # a difference reads them


@called
def _write_tape(
    tile: Array, scratch: Scratch, problem: Problem, steps: Array, moves: Array
) -> None:
    """The state before each sweep, one below the other, from the `moves` that a run kept."""
    height, zero = tile[2], steps.dtype.type(0)
    for row in range(height):
        places, at_rest = (row, row_of(tile, row), row), (zero, zero, zero, zero)
        _replayed_half(scratch, places, at_rest, _reach(steps, 0), moves[0, row])
    for k in range(1, len(steps)):
        step = step_of(steps, k - 1)
        clear(scratch.above)
        for row in range(height):
            fetch_ahead(moves, k * height + row, moves.shape[2])
            fetch_ahead(scratch.state, k * height + row, start_of(scratch.state, 1, 0))
            places = row, _places(tile, row, k - 1)[1], k * height + row
            if problem[0] == rows.ISOTROPIC:
                rows.dual_half(rows.ISOTROPIC, True, scratch, places, step, problem[3])
            else:
                rows.dual_half(rows.ANISOTROPIC, True, scratch, places, step, problem[3])
            _replayed_half(scratch, places, step, _reach(steps, k), moves[k, row])


@inlined
def _take_move_back(
    scratch: Scratch, gradients: Array, tile: Array, row: int, k: int, steps: Array, to_steps: Array
) -> None:
    """With the gain applied to the gradient of `d`, which gives that of its argument."""
    tau, pitch, to_tau = steps[k, 0], gradients.shape[2], lane_numbers(gradients) * 0
    to, ds = start_of(gradients, row, 0), start_of(scratch.state, k * tile[2] + row, rows.D)
    for j in range(0, padded_width(tile), LANES):
        to_v = load(gradients, to + rows.TO_D * pitch + j)
        add_to(gradients, to + rows.TO_X * pitch + j, to_v)
        add_to(gradients, to + rows.TO_Z * pitch + j, tau * to_v)
        add_to(gradients, to + rows.R * pitch + j, -tau * to_v)
        to_tau = to_tau + to_v * load(scratch.state, ds + j)
    add_to(to_steps[tile[0], k], 0, to_tau)


@inlined
def _places(tile: Array, row: int, k: int) -> tuple[Row, Row]:
    here = row_of(tile, row)
    return here, (k * tile[2] + row, here[1], here[2])


@kernel
def pull_back_patches(
    tiles: Array,
    scratches: Scratches,
    problem: Problem,
    steps: Array,
    start: Arrays,
    system: System,
    back: tuple[Arrays, Arrays, Arrays, Array],
) -> None:
    """`scratches` have room for a tape. `back` is `to_result`, `totals` and `gradients` as in
    `tiles`, and `to_steps` by plane."""
    (to_result, totals, gradients, to_steps), height = back, tiles[0, 2]
    for t in range(len(tiles)):
        _load(tiles[t], scratches[t], problem, start, system)
        _write_tape(tiles[t], scratches[t], problem, steps, system[4][tiles[t, 0]])
        load_gradients(tiles[t], to_result, gradients[t])
    for k in range(len(steps) - 1, -1, -1):
        step, tau = step_of(steps, k), steps[k, 0]
        for t in range(len(tiles)):
            scratch, to_step = scratches[t], to_steps[tiles[t, 0], k]
            clear(scratch.above)
            for row in range(-1, height):
                fetch_ahead(scratch.state, k * height + row, start_of(scratch.state, 1, 0))
                if row + 1 < height and k + 1 < len(steps):
                    _take_move_back(
                        scratch, gradients[t], tiles[t], row + 1, k + 1, steps, to_steps
                    )
                if row >= 0:
                    places = _places(tiles[t], row, k)
                    dual_sweep_back(scratch, problem, gradients[t], places, step, to_step)
                    rows.primal_half_back(
                        False, scratch, gradients[t], 0, places, step, tau, to_step
                    )
        _resolve(tiles, scratches, gradients, rows.TO_D, tau, system)
    for t in range(len(tiles)):
        for row in range(height):
            _take_move_back(scratches[t], gradients[t], tiles[t], row, 0, steps, to_steps)
        for row in range(height):
            rows.end_back(scratches[t], gradients[t], row_of(tiles[t], row))
        hand_out(tiles[t], _whole(tiles[t]), gradients[t], totals, True)
