"""The halves of a G-AFBA iteration on one row of a tile, and their adjoints.

With `K` the differences, `d = x̄ − x` the primal move and `a = x̄ + αd`:

    ȳ = project(y + σKa),      y⁺ = ȳ + cy·Kd,      x⁺ = x̄ − cx·K*(ȳ − y),

and for denoising `d⁺ = r⁺(z − x⁺ − K*y⁺)`, where `r = τ/(1+τ)`, `cx = (1−α)μτ`, `cy = (1−α)(1−μ)σ`.
Each half is a loop of its own, since one long chain of roots and sums would leave the CPU waiting.

Arrays are `(rows, fields, pitch)`, with zeros around each field's pixels. A `row` is its index, its
width in whole vectors, and the number of rows to the one below, or 0.
"""

from typing import NamedTuple

from torchpd._backends.cpu.arrays import Array
from torchpd._backends.cpu.simd import (
    LANES,
    Vector,
    if_less,
    inlined,
    inverse_root,
    lane_numbers,
    load,
    store,
)

Row = tuple[int, int, int]
Places = tuple[int, Row, int]  # the row of the data, that of the old state, and that of the new
Step = tuple[float, float, float, float]  # σ, α, cx, cy
Move = tuple[float, float, float]  # see `primal_half`
Vectors = tuple[Vector, ...]

ISOTROPIC, ANISOTROPIC, LINEARISED = range(3)
# The fields of each array, then their number. The gradient of y is held as P + K·R.
X, Y0, Y1, D, STATE = range(5)
Z, W0, W1, W2, DATA = range(5)
TO_X, P0, P1, TO_Z, TO_W0, TO_W1, R, TO_D, GRADIENTS = range(9)
EDGE, PASSED0, PASSED1, LINES = range(4)


class Scratch(NamedTuple):
    """One thread's. `X` holds `a` during a run. `above` has two fields that each sweep in progress
    carries down from the row before. `lines` has one row: ones where a pixel has a right
    neighbour, and what one half passes to the other."""

    state: Array
    data: Array
    above: Array
    lines: Array


@inlined
def start_of(array: Array, row: int, field: int) -> int:
    return (row * array.shape[1] + field) * array.shape[2]


@inlined
def add_to(array: Array, at: int, value: Vector) -> None:
    store(array, at, load(array, at) + value)


@inlined
def _differences(array: Array, row: Row, field: int, j: int, edge: Vector) -> Vectors:
    """Of a field, down and to the right."""
    at = start_of(array, row[0], field) + j
    here = load(array, at)
    return load(array, at + start_of(array, row[2], 0)) - here, edge * (load(array, at + 1) - here)


@inlined
def _adjoint(above: Array, up: int, array: Array, at: int) -> Vector:
    """`K*` of the two fields at `at`; it leaves the vertical one in `above` for the next row."""
    vertical, beside = load(array, at), at + array.shape[2]
    result = (load(above, up) - vertical) + (load(array, beside - 1) - load(array, beside))
    store(above, up, vertical)
    return result


@inlined
def inverse_length(v0: Vector, v1: Vector, floor: float) -> Vector:
    return inverse_root(v0 * v0 + (v1 * v1 + floor))


@inlined
def onto_disc(v0: Vector, v1: Vector, w: Vector, inverse: Vector) -> Vectors:
    shrink = if_less(w * inverse, 1, w * inverse, 1)
    return v0 * shrink, v1 * shrink


@inlined
def onto_disc_back(
    v0: Vector, v1: Vector, w: Vector, inverse: Vector, p0: Vector, p1: Vector
) -> Vectors:
    """The projection's factor, and from the gradient `p` those of `v0`, `v1` and `w`."""
    along = if_less(1, w * inverse, 0, (v0 * p0 + v1 * p1) * inverse)
    shrink, radial = if_less(w * inverse, 1, w * inverse, 1), along * inverse
    return shrink, shrink * (p0 - radial * v0), shrink * (p1 - radial * v1), along


@inlined
def _clipped(v: Vector, w: Vector) -> Vector:
    v = if_less(w, v, w, v)
    return if_less(v, 0 - w, 0 - w, v)


@inlined
def _clipped_back(v: Vector, w: Vector, p: Vector, gradients: Array, to_w: int) -> Vector:
    """Add the weight's part of the gradient `p`, and return that of `v`."""
    add_to(gradients, to_w, if_less(v, w, 0, p) - if_less(0 - w, v, 0, p))
    return if_less(v, w, if_less(0 - w, v, p, 0), 0)


@inlined
def dual_half(
    mode: int, corrects: bool, scratch: Scratch, places: Places, step: Step, floor: float
) -> None:
    """From `y` to `y⁺`. Unless it `corrects`, the gains `cx` and `cy` are zero."""
    (state, data, _, lines), (source, row, target), (sigma, _, _, cy) = scratch, places, step
    old, new, pitch = start_of(state, row[0], Y0), start_of(state, target, Y0), state.shape[2]
    weights = start_of(data, source, W0)
    for j in range(0, row[1], LANES):
        y0, y1, edge = load(state, old + j), load(state, old + pitch + j), load(lines, j)
        push0, push1 = _differences(state, row, X, j, edge)
        v0, v1, w0 = y0 + sigma * push0, y1 + sigma * push1, load(data, weights + j)
        if mode == ISOTROPIC:
            v0, v1 = onto_disc(v0, v1, w0, inverse_length(v0, v1, floor))
        elif mode == ANISOTROPIC:
            v0, v1 = _clipped(v0, w0), _clipped(v1, load(data, weights + pitch + j))
        else:
            w1, compliance = load(data, weights + pitch + j), load(data, weights + 2 * pitch + j)
            along, shrink = w0 * v0 + w1 * v1, 1 / (1 + sigma * compliance)
            v0, v1 = shrink * (v0 - along * w0) * min(row[2], 1), shrink * (v1 - along * w1) * edge
        if corrects:
            store(lines, PASSED0 * pitch + j, v0 - y0)
            store(lines, PASSED1 * pitch + j, v1 - y1)
            d0, d1 = _differences(state, row, D, j, edge)
            v0, v1 = v0 + cy * d0, v1 + cy * d1
        store(state, new + j, v0)
        store(state, new + pitch + j, v1)


@inlined
def primal_half(
    corrects: bool, scratch: Scratch, lag: int, places: Places, step: Step, new: Move
) -> None:
    """With `new = (keep, r, reach)`: `D = r(z − keep·x⁺ − K*y⁺)` and `X = x⁺ + reach·D`."""
    (state, data, above, lines), (source, row, target), (_, alpha, cx, _) = scratch, places, step
    old, to, pitch = start_of(state, row[0], 0), start_of(state, target, 0), state.shape[2]
    up, z = start_of(above, lag, 0), start_of(data, source, Z)
    for j in range(0, row[1], LANES):
        x = load(state, old + X * pitch + j) - alpha * load(state, old + D * pitch + j)
        if corrects:
            x = x - cx * _adjoint(above, up + pitch + j, lines, PASSED0 * pitch + j)
        pull = _adjoint(above, up + j, state, to + Y0 * pitch + j)
        d = new[1] * (load(data, z + j) - new[0] * x - pull)
        store(state, to + X * pitch + j, x + new[2] * d)
        store(state, to + D * pitch + j, d)


@inlined
def dual_half_back(
    mode: int,
    scratch: Scratch,
    gradients: Array,
    places: tuple[Row, Row],
    step: Step,
    floor: float,
    to_step: Array,
) -> None:
    """`places` is the `row` of the data and `gradients`, and the `taped` one of the state.

    `P` becomes the gradient of the point that was projected, and that of `y⁺` is passed on.
    """
    (state, data, _, lines), (row, taped), (sigma, _, cx, _) = scratch, places, step
    old, to, pitch = start_of(state, taped[0], Y0), start_of(gradients, row[0], 0), state.shape[2]
    weights, to_cx = start_of(data, row[0], W0), lane_numbers(state) * 0
    for j in range(0, row[1], LANES):
        y0, y1, edge = load(state, old + j), load(state, old + pitch + j), load(lines, j)
        push0, push1 = _differences(state, taped, X, j, edge)
        v0, v1, w0 = y0 + sigma * push0, y1 + sigma * push1, load(data, weights + j)
        p0, p1 = _differences(gradients, row, R, j, edge)
        p0, p1 = (
            p0 + load(gradients, to + P0 * pitch + j),
            p1 + load(gradients, to + P1 * pitch + j),
        )
        store(lines, PASSED0 * pitch + j, p0)
        store(lines, PASSED1 * pitch + j, p1)
        k0, k1 = _differences(gradients, row, TO_X, j, edge)
        p0, p1, to_w = p0 - cx * k0, p1 - cx * k1, to + TO_W0 * pitch + j
        if mode == ISOTROPIC:
            shrink, p0, p1, along = onto_disc_back(
                v0, v1, w0, inverse_length(v0, v1, floor), p0, p1
            )
            add_to(gradients, to_w, along)
            v0, v1 = v0 * shrink, v1 * shrink
        else:
            w1 = load(data, weights + pitch + j)
            p0 = _clipped_back(v0, w0, p0, gradients, to_w)
            p1 = _clipped_back(v1, w1, p1, gradients, to_w + pitch)
            v0, v1 = _clipped(v0, w0), _clipped(v1, w1)
        store(gradients, to + P0 * pitch + j, p0)
        store(gradients, to + P1 * pitch + j, p1)
        to_cx = to_cx + (k0 * (y0 - v0) + k1 * (y1 - v1))
    add_to(to_step, 3 * LANES, to_cx)


@inlined
def primal_half_back(
    denoises: bool,
    scratch: Scratch,
    gradients: Array,
    lag: int,
    places: tuple[Row, Row],
    step: Step,
    r: float,
    to_step: Array,
) -> None:
    """Through `d = r(z − x − K*y)` if it `denoises`; else `d = x̄ − x`, leaving `TO_D` for `x̄`."""
    (state, _, above, lines), (row, taped), (sigma, alpha, cx, cy) = scratch, places, step
    old, to, pitch = start_of(state, taped[0], 0), start_of(gradients, row[0], 0), state.shape[2]
    up, reach = start_of(above, lag, 0), sigma + sigma * alpha
    to_r = to_sigma = to_alpha = to_cy = lane_numbers(state) * 0
    for j in range(0, row[1], LANES):
        spread = _adjoint(above, up + j, gradients, to + P0 * pitch + j)
        onward = _adjoint(above, up + pitch + j, lines, PASSED0 * pitch + j)
        to_x, d = load(gradients, to + TO_X * pitch + j), load(state, old + D * pitch + j)
        to_d = to_x + reach * spread + cy * onward
        if denoises:
            add_to(gradients, to + TO_Z * pitch + j, r * to_d)
            store(gradients, to + TO_X * pitch + j, to_x + sigma * spread - r * to_d)
            store(gradients, to + R * pitch + j, cx * to_x - r * to_d)
            to_r = to_r + to_d * d
        else:
            store(gradients, to + TO_D * pitch + j, to_d)
            store(gradients, to + TO_X * pitch + j, to_x + sigma * spread - to_d)
            store(gradients, to + R * pitch + j, cx * to_x)
        to_sigma = to_sigma + spread * load(state, old + X * pitch + j)
        to_alpha, to_cy = to_alpha + spread * d, to_cy + onward * d
    add_to(to_step, 0, to_r)
    add_to(to_step, LANES, to_sigma)
    add_to(to_step, 2 * LANES, sigma * to_alpha)
    add_to(to_step, 4 * LANES, to_cy)


@inlined
def end_back(scratch: Scratch, gradients: Array, row: Row) -> None:
    """Turn `P` into the gradient of `y`."""
    for j in range(0, row[1], LANES):
        r0, r1 = _differences(gradients, row, R, j, load(scratch.lines, j))
        add_to(gradients, start_of(gradients, row[0], P0) + j, r0)
        add_to(gradients, start_of(gradients, row[0], P1) + j, r1)
