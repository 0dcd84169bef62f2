"""One G-AFBA iteration on one row of a tile, and its adjoint.

With `K` the differences, a sweep ends one iteration and begins the next:

    ȳ = project(y + σK(x + αd)),    y⁺ = ȳ + cy·Kd,    x ← x − cx·K*(ȳ − y)
    d⁺ = r⁺(z − x − K*y⁺),          x⁺ = x + d⁺

where `r = τ/(1+τ)`, `cx = (1−α)μτ` and `cy = (1−α)(1−μ)σ`. A tile is stored in chunks of `LANES`
pixels, each with its fields side by side. `row` is `(first chunk, chunks, chunks to the row
below or 0, last column)`, and `above` carries two vectors a chunk down from the row before.
"""

from typing import Any

from numpy.typing import NDArray

from torchpd._backends.cpu.simd import (
    LANES,
    if_less,
    inlined,
    kernel,
    lane_numbers,
    load,
    next_lanes,
    previous_lanes,
    sqrt,
    store,
)

Array = NDArray[Any]

ISOTROPIC, ANISOTROPIC, LINEARISED = range(3)
# Offsets in a chunk, then its size: of the state, of the data, and of the gradients, which hold
# that of y as P + K·R.
X, Y0, Y1, D, STATE = range(0, 5 * LANES, LANES)
Z, W0, W1, W2, DATA = range(0, 5 * LANES, LANES)
TO_X, P0, P1, TO_Z, TO_W0, TO_W1, R, GRADIENTS = range(0, 8 * LANES, LANES)


@inlined
def _differences(array: Array, size: int, field: int, row: Any, j: int) -> Any:
    """A field in chunk `j`, and its differences down and to the right."""
    first, chunks, down, last = row
    at = (first + j) * size + field
    here, after = load(array, at), load(array, at + size * (j + 1 < chunks))
    across = if_less(lane_numbers(array), last - j * LANES, next_lanes(here, after) - here, 0)
    return here, load(array, at + down * size) - here, across


@inlined
def _adjoint(above: Array, at: int, vertical: Any, before: Any, horizontal: Any) -> Any:
    """`K*` of a pair of fields; it leaves the vertical one in `above` for the next row."""
    result = (load(above, at) - vertical) + (previous_lanes(before, horizontal) - horizontal)
    store(above, at, vertical)
    return result


@inlined
def inverse_length(v0: Any, v1: Any, floor: Any) -> Any:
    square = v0 * v0 + v1 * v1
    return 1 / sqrt(if_less(square, floor, floor, square))


@inlined
def onto_disc(v0: Any, v1: Any, w: Any, inverse: Any) -> Any:
    shrink = if_less(w * inverse, 1, w * inverse, 1)
    return v0 * shrink, v1 * shrink


@inlined
def onto_disc_back(v0: Any, v1: Any, w: Any, inverse: Any, p0: Any, p1: Any) -> Any:
    """The projection's factor, and from the gradient `p` those of `v0`, `v1` and `w`."""
    n0, n1, shrink = v0 * inverse, v1 * inverse, w * inverse
    along = if_less(1, shrink, 0, n0 * p0 + n1 * p1)
    shrink = if_less(shrink, 1, shrink, 1)
    return shrink, shrink * (p0 - along * n0), shrink * (p1 - along * n1), along


@inlined
def _clipped(v: Any, w: Any) -> Any:
    v = if_less(w, v, w, v)
    return if_less(v, 0 - w, 0 - w, v)


@kernel
def begin(state: Array, data: Array, above: Array, row: Any, r: Any) -> None:
    """The primal half of a block's first iteration."""
    before = lane_numbers(state) * 0
    for j in range(row[1]):
        at = (row[0] + j) * STATE
        x, y1 = load(state, at + X), load(state, at + Y1)
        pull = _adjoint(above, 2 * j * LANES, load(state, at + Y0), before, y1)
        d = r * (load(data, (row[0] + j) * DATA + Z) - x - pull)
        store(state, at + X, x + d)
        store(state, at + D, d)
        before = y1


@inlined
def _raised(state: Array, row: Any, j: int, step: Any, floor: Any) -> Any:
    """`v = y + σK(x + αd)` in chunk `j`, `1/|v|`, `K(x + αd)` and `Kd`.

    Sweeps ask for it one chunk ahead, and so have other work while the root is taken.
    """
    at, sigma, alpha = (row[0] + j) * STATE, step[1], step[2]
    _, x0, x1 = _differences(state, STATE, X, row, j)
    _, d0, d1 = _differences(state, STATE, D, row, j)
    push0, push1 = x0 + alpha * d0, x1 + alpha * d1
    v0, v1 = load(state, at + Y0) + sigma * push0, load(state, at + Y1) + sigma * push1
    return v0, v1, inverse_length(v0, v1, floor), push0, push1, d0, d1


@inlined
def sweep(
    mode: int,
    corrects: bool,
    state: Array,
    data: Array,
    above: Array,
    places: Any,
    step: Any,
    floor: Any,
) -> None:
    """`places` is the first chunk of the data, the old `row`, and the first chunk of the new.

    Unless it `corrects`, `cx` and `cy` are zero.
    """
    (r, sigma, _, cx, cy), (source, row, target) = step, places
    change_before = y_before = lane_numbers(state) * 0
    ahead = _raised(state, row, 0, step, floor)
    for j in range(row[1]):
        v0, v1, inverse, _, _, d0, d1 = ahead
        if j + 1 < row[1]:
            ahead = _raised(state, row, j + 1, step, floor)
        at, given, new = (row[0] + j) * STATE, (source + j) * DATA, (target + j) * STATE
        x, y0, y1 = load(state, at + X), load(state, at + Y0), load(state, at + Y1)
        w0 = load(data, given + W0)
        if mode == ISOTROPIC:
            v0, v1 = onto_disc(v0, v1, w0, inverse)
        elif mode == ANISOTROPIC:
            v0, v1 = _clipped(v0, w0), _clipped(v1, load(data, given + W1))
        else:
            w1, shrink = load(data, given + W1), 1 / (1 + sigma * load(data, given + W2))
            along = w0 * v0 + w1 * v1
            v0 = shrink * (v0 - along * w0) * min(row[2], 1)
            v1 = if_less(lane_numbers(state), row[3] - j * LANES, shrink * (v1 - along * w1), 0)
        change = v1 - y1
        if corrects:
            x = x - cx * _adjoint(above, 2 * j * LANES, v0 - y0, change_before, change)
            v0, v1 = v0 + cy * d0, v1 + cy * d1
        y0, y1 = v0, v1
        pull = _adjoint(above, (2 * j + 1) * LANES, y0, y_before, y1)
        d = r * (load(data, given + Z) - x - pull)
        store(state, new + X, x + d)
        store(state, new + Y0, y0)
        store(state, new + Y1, y1)
        store(state, new + D, d)
        change_before, y_before = change, y1


@inlined
def _add(array: Array, at: int, value: Any) -> None:
    store(array, at, load(array, at) + value)


@inlined
def _clipped_back(v: Any, w: Any, p: Any, gradients: Array, to_w: int) -> Any:
    """Add the weight's part of the gradient `p`, and return that of `v`."""
    _add(gradients, to_w, if_less(v, w, 0, p) - if_less(0 - w, v, 0, p))
    return if_less(v, w, if_less(0 - w, v, p, 0), 0)


@inlined
def sweep_back(
    mode: int,
    state: Array,
    gradients: Array,
    data: Array,
    above: Array,
    places: Any,
    step: Any,
    floor: Any,
    to_step: Array,
) -> None:
    """Pull a row of `gradients` back through the iteration whose sweep found the `taped` one."""
    (r, sigma, alpha, cx, cy), (row, taped) = step, places
    zero = lane_numbers(state) * 0
    to_r = to_sigma = to_alpha = to_cx = to_cy = p_before = u_before = zero
    ahead = _raised(state, taped, 0, step, floor)
    for j in range(row[1]):
        v0, v1, inverse, push0, push1, d0, d1 = ahead
        if j + 1 < row[1]:
            ahead = _raised(state, taped, j + 1, step, floor)
        at, given, to = (taped[0] + j) * STATE, (row[0] + j) * DATA, (row[0] + j) * GRADIENTS
        d, y0, y1 = load(state, at + D), load(state, at + Y0), load(state, at + Y1)
        w0 = load(data, given + W0)
        to_x, k0, k1 = _differences(gradients, GRADIENTS, TO_X, row, j)
        _, r0, r1 = _differences(gradients, GRADIENTS, R, row, j)
        to_y0, to_y1 = load(gradients, to + P0) + r0, load(gradients, to + P1) + r1
        p0, p1 = to_y0 - cx * k0, to_y1 - cx * k1
        if mode == ISOTROPIC:
            shrink, p0, p1, along = onto_disc_back(v0, v1, w0, inverse, p0, p1)
            _add(gradients, to + TO_W0, along)
            v0, v1 = v0 * shrink, v1 * shrink
        else:
            w1 = load(data, given + W1)
            p0 = _clipped_back(v0, w0, p0, gradients, to + TO_W0)
            p1 = _clipped_back(v1, w1, p1, gradients, to + TO_W1)
            v0, v1 = _clipped(v0, w0), _clipped(v1, w1)
        reach = sigma + sigma * alpha
        u = reach * p1 + cy * to_y1
        to_d = to_x + _adjoint(above, 2 * j * LANES, reach * p0 + cy * to_y0, u_before, u)
        spread = _adjoint(above, (2 * j + 1) * LANES, p0, p_before, p1)
        _add(gradients, to + TO_Z, r * to_d)
        store(gradients, to + TO_X, to_x + sigma * spread - r * to_d)
        store(gradients, to + R, cx * to_x - r * to_d)
        store(gradients, to + P0, p0)
        store(gradients, to + P1, p1)
        u_before, p_before = u, p1

        to_r = to_r + to_d * d
        to_sigma = to_sigma + p0 * push0 + p1 * push1
        to_alpha = to_alpha + p0 * d0 + p1 * d1
        to_cx = to_cx - k0 * (v0 - y0) - k1 * (v1 - y1)
        to_cy = to_cy + to_y0 * d0 + to_y1 * d1
    _add(to_step, 0, to_r / r)
    _add(to_step, LANES, to_sigma)
    _add(to_step, 2 * LANES, sigma * to_alpha)
    _add(to_step, 3 * LANES, to_cx)
    _add(to_step, 4 * LANES, to_cy)


@kernel
def end_back(gradients: Array, row: Any) -> None:
    """Turn `P` into the gradient of `y`."""
    for j in range(row[1]):
        _, r0, r1 = _differences(gradients, GRADIENTS, R, row, j)
        _add(gradients, (row[0] + j) * GRADIENTS + P0, r0)
        _add(gradients, (row[0] + j) * GRADIENTS + P1, r1)
