"""`reference.step` and its adjoint, each in one pass over flat planes.

A piece is `(plane, first, last)`. Differences reach forward, so each chunk adds its share of `K*`
to later entries, and those results start from zero. `grid` is `(edges, strides, maps, floor)`;
the tuples' lengths tell the compiler the numbers of directions and of weight maps. A `place` is a
chunk's plane, its first entry, the entries left in the plane, and whether it needs no masks.
"""

from collections.abc import Callable

from numba.cpython.unsafe.tuple import tuple_setitem

from torchpd._backends.cpu.arrays import Array, Arrays
from torchpd._backends.cpu.simd import (
    LANES,
    Vector,
    if_less,
    inlined,
    inverse_root,
    kernel,
    lane_numbers,
    load,
    load_some,
    partner_lanes,
    previous_lanes,
    repeated,
    store,
    store_some,
)
from torchpd._backends.tv.cpu.rows import add_to

Vectors = tuple[Vector, ...]
Grid = tuple[Array, tuple[int, ...], tuple[int, ...], float]
Place = tuple[int, int, int, bool]
Step = tuple[float, float, float, float, float]  # σ, α, cx, cy, τ
Outputs = tuple[Arrays, Arrays, Array]


@inlined
def _get(array: Array, field: int, place: Place, ahead: int = 0) -> Vector:
    plane, i, room, whole = place
    at = (plane * array.shape[1] + field) * array.shape[2] + i + ahead
    return load(array, at) if whole else load_some(array, at, room - ahead)


@inlined
def _put(array: Array, field: int, place: Place, value: Vector, ahead: int = 0) -> None:
    plane, i, room, whole = place
    at = (plane * array.shape[1] + field) * array.shape[2] + i + ahead
    if whole:
        store(array, at, value)
    else:
        store_some(array, at, room - ahead, value)


@inlined
def _add(array: Array, place: Place, value: Vector, ahead: int) -> None:
    _put(array, 0, place, _get(array, 0, place, ahead) + value, ahead)


@inlined
def _shifted(before: Vector, here: Vector, unit: int) -> Vector:
    """The entries one pixel to the left."""
    once = previous_lanes(before, here)
    return once if unit == 1 else previous_lanes(previous_lanes(before, before), once)


@inlined
def _spread(
    result: Array,
    place: Place,
    strides: tuple[int, ...],
    base: Vector,
    shares: Vectors,
    before: Vector,
) -> Vector:
    """Add `base + K*shares`. The share along a row goes on in registers, as the next `before`."""
    last = len(strides) - 1
    for d in range(last):
        base = base - shares[d]
        _add(result, place, shares[d], strides[d])
    _add(result, place, base + (_shifted(before, shares[last], strides[last]) - shares[last]), 0)
    return shares[last]


@inlined
def _in_group(values: Vectors, d: int, strides: tuple[int, ...], isotropic: bool) -> Vector:
    """The sum of `values` over the group of direction `d`, for both parts of a complex pixel."""
    total = values[0 if isotropic else d]
    for other in range(1, len(strides) if isotropic else 0):
        total = total + values[other]
    return total if strides[len(strides) - 1] == 1 else total + partner_lanes(total)


@inlined
def _dual_step(grid: Grid, inputs: Arrays, place: Place, step: Step) -> tuple[Vectors, ...]:
    """For each direction: the edge, `K(x̄ + α(x̄ − x))`, `K(x̄ − x)`, the point `u` to project, and
    for its group `1/|u|` and `weight/|u|`."""
    (table, strides, maps, floor), (x, y, x_bar, _, weight, _) = grid, inputs
    isotropic = len(maps) == 1
    here, old = _get(x_bar, 0, place), _get(x, 0, place)
    edges = pushes = moves = points = squares = inverses = ratios = repeated(here, strides)
    for d in range(len(strides)):
        edge, slope = _get(table, d, (0, *place[1:])), _get(x_bar, 0, place, strides[d]) - here
        move = slope - (_get(x, 0, place, strides[d]) - old)
        push = edge * (slope + step[1] * move)
        u = _get(y, d, place) + step[0] * push
        edges, pushes = tuple_setitem(edges, d, edge), tuple_setitem(pushes, d, push)
        moves, points = tuple_setitem(moves, d, edge * move), tuple_setitem(points, d, u)
        squares = tuple_setitem(squares, d, u * u)
    for d in range(len(strides)):
        square, k = _in_group(squares, d, strides, isotropic), 0 if isotropic else d
        inverse = inverse_root(if_less(square, floor, floor, square))
        if weight.shape[2] == 1:
            ratio = weight[place[0], k, 0] * inverse
        else:
            ratio = _get(weight, k, place) * inverse
        inverses, ratios = tuple_setitem(inverses, d, inverse), tuple_setitem(ratios, d, ratio)
    return edges, pushes, moves, points, inverses, ratios


@inlined
def _forward(
    grid: Grid, inputs: Arrays, results: Arrays, place: Place, step: Step, before: Vectors
) -> Vectors:
    (_, _, cx, cy, tau), strides = step, grid[1]
    edges, _, moves, points, _, ratios = _dual_step(grid, inputs, place, step)
    for_x = for_v = edges
    for d in range(len(strides)):
        y_bar = points[d] * if_less(ratios[d], 1, ratios[d], 1)
        new, back = y_bar + cy * moves[d], cx * (_get(inputs[1], d, place) - y_bar)
        _put(results[1], d, place, new)
        for_x = tuple_setitem(for_x, d, edges[d] * back)
        for_v = tuple_setitem(for_v, d, edges[d] * (back - tau * new))
    x_bar, z = _get(inputs[2], 0, place), _get(inputs[3], 0, place)
    return (
        _spread(results[0], place, strides, x_bar, for_x, before[0]),
        _spread(results[2], place, strides, x_bar + tau * z, for_v, before[1]),
    )


@inlined
def _backward(
    grid: Grid, inputs: Arrays, outputs: Outputs, place: Place, step: Step, before: Vectors
) -> Vectors:
    """`outputs` holds the results' gradients, those of `x, y, x̄` and the weight maps, and the sums
    for the five steps and for constant weights."""
    (sigma, alpha, cx, cy, tau), strides, isotropic = step, grid[1], len(grid[2]) == 1
    (to_x, to_y, to_v), results, sums = outputs
    edges, pushes, moves, points, inverses, ratios = _dual_step(grid, inputs, place, step)
    on_v = _get(to_v, 0, place)
    on_x, to_cx = _get(to_x, 0, place) + on_v, on_v * 0
    to_sigma = to_alpha = to_cy = to_tau = to_weight = to_cx
    on_bars = on_news = backs = radial = for_x = for_bar = edges
    for d in range(len(strides)):
        next_v = _get(to_v, 0, place, strides[d])
        slope_v = edges[d] * (next_v - on_v)
        slope_x = edges[d] * (_get(to_x, 0, place, strides[d]) + next_v - on_x)
        y_bar = points[d] * if_less(ratios[d], 1, ratios[d], 1)
        on_new = _get(to_y, d, place) - tau * slope_v
        on_bar = on_new - cx * slope_x
        to_tau = to_tau - slope_v * (y_bar + cy * moves[d])
        to_cx = to_cx + slope_x * (_get(inputs[1], d, place) - y_bar)
        to_cy = to_cy + on_new * moves[d]
        on_bars, on_news = tuple_setitem(on_bars, d, on_bar), tuple_setitem(on_news, d, on_new)
        backs = tuple_setitem(backs, d, cx * slope_x)
        radial = tuple_setitem(
            radial, d, if_less(1, ratios[d], 0, points[d] * inverses[d] * on_bar)
        )
    for d in range(len(strides)):
        along = _in_group(radial, d, strides, isotropic) * inverses[d]
        p = (on_bars[d] - along * points[d]) * if_less(ratios[d], 1, ratios[d], 1)
        to_sigma, to_alpha = to_sigma + p * pushes[d], to_alpha + p * moves[d]
        _put(results[1], d, place, p + backs[d])
        on_move = sigma * alpha * p + cy * on_news[d]
        for_x = tuple_setitem(for_x, d, 0 - edges[d] * on_move)
        for_bar = tuple_setitem(for_bar, d, edges[d] * (on_move + sigma * p))
        to_weight, k = (to_weight + radial[d], 0) if isotropic else (radial[d], d)
        if not isotropic or d == len(strides) - 1:
            if inputs[4].shape[2] == 1:
                add_to(sums, (5 + k) * LANES, to_weight)
            else:
                _put(results[3], k, place, to_weight)
    to_step = to_sigma, sigma * to_alpha, to_cx, to_cy, to_tau + on_v * _get(inputs[3], 0, place)
    for k in range(5):
        add_to(sums, k * LANES, to_step[k])
    return (
        _spread(results[0], place, strides, on_v * 0, for_x, before[0]),
        _spread(results[2], place, strides, on_x, for_bar, before[1]),
    )


@inlined
def _along(
    chunk: Callable[..., Vectors],
    piece: Array,
    grid: Grid,
    inputs: Arrays,
    outputs: Arrays | Outputs,
    results: Arrays,
) -> None:
    plane, size, strides = piece[0], grid[0].shape[2], grid[1]
    row, zero = inputs[5][plane], lane_numbers(grid[0]) * 0
    step = row[0], row[1], row[2], row[3], row[4]
    before: Vectors = zero, zero
    for i in range(piece[1], piece[2], LANES):
        if i + strides[0] + LANES <= size:
            before = chunk(grid, inputs, outputs, (plane, i, 0, True), step, before)
        else:
            place = plane, i, size - i, False
            before = chunk(grid, inputs, outputs, place, step, before)
    place, unit = (plane, piece[2], size - piece[2], False), strides[len(strides) - 1]
    _add(results[0], place, _shifted(before[0], zero, unit), 0)
    _add(results[2], place, _shifted(before[1], zero, unit), 0)


@kernel
def step_pieces(pieces: Array, grid: Grid, inputs: Arrays, results: Arrays) -> None:
    for k in range(len(pieces)):
        _along(_forward, pieces[k], grid, inputs, results, results)


@kernel
def step_pieces_back(
    pieces: Array, grid: Grid, inputs: Arrays, to_results: Arrays, results: Arrays, sums: Array
) -> None:
    for k in range(len(pieces)):
        outputs = to_results, results, sums[pieces[k, 3]]
        _along(_backward, pieces[k], grid, inputs, outputs, results)
