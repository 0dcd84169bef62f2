"""Several G-AFBA iterations of TV denoising, or their adjoints, on one tile in registers.

With `K` the differences and the steps `(r, σ, α, cx, cy)`, an iteration is

    d = r(z − x − K*y),      ȳ = project(y + σK(x + (1 + α)d)),
    x⁺ = x + d − cx·K*(ȳ − y),      y⁺ = ȳ + cy·Kd.

It reaches one pixel further each time, so a tile answers only for the core inside its halo. A state
is `(P, 3, H, W)`: `x` and the two parts of `y`. No program reads what another one writes.
"""

from collections.abc import Callable

import triton
import triton.language as tl

ISOTROPIC, ANISOTROPIC, LINEARISED = (tl.constexpr(mode) for mode in range(3))


def built_once(kernel: Callable[..., None]) -> triton.JITFunction:
    """Triton would build it again for each pattern of sizes and addresses that 16 divides."""
    names = [name for name, kind in kernel.__annotations__.items() if kind is tl.tensor]
    return triton.jit(kernel, do_not_specialize=names)


@triton.jit
def _place(
    H: tl.tensor, W: tl.tensor, ROWS: tl.constexpr, COLUMNS: tl.constexpr, HALO: tl.constexpr
) -> tl.tuple:
    """This program's plane, its pixels' offsets, and its masks: of the image, of the pixels with a
    neighbour below and to the right, and of the core."""
    down, across = tl.cdiv(H, ROWS - 2 * HALO), tl.cdiv(W, COLUMNS - 2 * HALO)
    tile = tl.program_id(0)
    row, column = tl.arange(0, ROWS)[:, None], tl.arange(0, COLUMNS)[None, :]
    i = tile // across % down * (ROWS - 2 * HALO) - HALO + row
    j = tile % across * (COLUMNS - 2 * HALO) - HALO + column
    inside = (i >= 0) & (i < H) & (j >= 0) & (j < W)
    core = (row >= HALO) & (row < ROWS - HALO) & (column >= HALO) & (column < COLUMNS - HALO)
    plane = (tile // (down * across)).to(tl.int64)
    return plane, i * W + j, inside, inside & (i < H - 1), inside & (j < W - 1), inside & core


@triton.jit
def _shifted(v: tl.tensor, STEP: tl.constexpr, AXIS: tl.constexpr) -> tl.tensor:
    """`v[i + STEP]` along `AXIS`. The tile's edge repeats itself, which only the halo sees."""
    if AXIS == 0:
        index = tl.arange(0, v.shape[0])[:, None] + STEP
    else:
        index = tl.arange(0, v.shape[1])[None, :] + STEP
    index = tl.minimum(tl.maximum(index, 0), v.shape[AXIS] - 1)
    return tl.gather(v, tl.broadcast_to(index, v.shape), AXIS)


@triton.jit
def _differences(v: tl.tensor, below: tl.tensor, beside: tl.tensor) -> tl.tuple:
    return tl.where(below, _shifted(v, 1, 0) - v, 0.0), tl.where(beside, _shifted(v, 1, 1) - v, 0.0)


@triton.jit
def _adjoint(p: tl.tensor, q: tl.tensor) -> tl.tensor:
    return (_shifted(p, -1, 0) - p) + (_shifted(q, -1, 1) - q)


@triton.jit
def _load_state(
    state: tl.tensor,
    size: tl.tensor,
    at: tl.tensor,
    inside: tl.tensor,
    below: tl.tensor,
    beside: tl.tensor,
) -> tl.tuple:
    x = tl.load(state + at, inside, 0.0)
    return x, tl.load(state + size + at, below, 0.0), tl.load(state + 2 * size + at, beside, 0.0)


@triton.jit
def _store_state(
    state: tl.tensor,
    size: tl.tensor,
    at: tl.tensor,
    core: tl.tensor,
    x: tl.tensor,
    p: tl.tensor,
    q: tl.tensor,
) -> None:
    tl.store(state + at, x, core)
    tl.store(state + size + at, p, core)
    tl.store(state + 2 * size + at, q, core)


@triton.jit
def _load_steps(row: tl.tensor) -> tl.tuple:
    return tl.load(row), tl.load(row + 1), tl.load(row + 2), tl.load(row + 3), tl.load(row + 4)


@triton.jit
def _inverse_length(a: tl.tensor, b: tl.tensor, floor: tl.tensor) -> tl.tensor:
    return 1 / tl.sqrt(tl.maximum(a * a + b * b, floor))


@built_once
def advance(
    Z: tl.tensor,
    weight: tl.tensor,
    steps: tl.tensor,
    floor: tl.tensor,
    start: tl.tensor,
    result: tl.tensor,
    count: tl.tensor,
    H: tl.tensor,
    W: tl.tensor,
    map_size: tl.tensor,
    tape_stride: tl.tensor,
    MODE: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    HALO: tl.constexpr,
) -> None:
    """`count < HALO` iterations. With a `tape_stride`, `result` gets every state, that far apart.

    `weight` has `MODE + 1` maps of `map_size` pixels for each plane, which is `H·W` or 1.
    """
    plane, at, inside, below, beside, core = _place(H, W, ROWS, COLUMNS, HALO)
    size, least = H.to(tl.int64) * W, tl.load(floor)
    weight, pixel = weight + plane * (MODE + 1) * map_size, at * (map_size > 1)
    z, w0 = tl.load(Z + plane * size + at, inside, 0.0), tl.load(weight + pixel, inside, 0.0)
    x, p, q = _load_state(start + plane * 3 * size, size, at, inside, below, beside)
    result += plane * 3 * size
    for k in range(count):
        r, sigma, alpha, cx, cy = _load_steps(steps + 5 * k)
        d = r * (z - x - _adjoint(p, q))
        a, b = _differences(x + (1 + alpha) * d, below, beside)
        a, b = p + sigma * a, q + sigma * b
        if MODE == ISOTROPIC:
            shrink = tl.minimum(w0 * _inverse_length(a, b, least), 1.0)
            a, b = a * shrink, b * shrink
        else:
            w1 = tl.load(weight + map_size + pixel, inside, 0.0)
            if MODE == ANISOTROPIC:
                a, b = tl.minimum(tl.maximum(a, -w0), w0), tl.minimum(tl.maximum(b, -w1), w1)
            else:
                shrink = 1 / (1 + sigma * tl.load(weight + 2 * map_size + pixel, inside, 0.0))
                along = w0 * a + w1 * b
                a = tl.where(below, shrink * (a - along * w0), 0.0)
                b = tl.where(beside, shrink * (b - along * w1), 0.0)
        x = x + d - cx * _adjoint(a - p, b - q)
        p, q = _differences(d, below, beside)
        p, q = a + cy * p, b + cy * q
        if (tape_stride > 0) | (k == count - 1):
            _store_state(result + k * tape_stride.to(tl.int64), size, at, core, x, p, q)


@triton.jit
def _clipped_back(v: tl.tensor, w: tl.tensor, to_result: tl.tensor) -> tl.tuple:
    """The clipped `v`, and the gradients of `v` and `w`."""
    outside = tl.abs(v) >= w
    sign = tl.where(v > 0, 1.0, tl.where(v < 0, -1.0, 0.0)).to(v.dtype)
    to_v, to_w = tl.where(outside, 0.0, to_result), tl.where(outside, sign * to_result, 0.0)
    return tl.where(outside, sign * w, v), to_v, to_w


@triton.jit
def _add(pointer: tl.tensor, value: tl.tensor, core: tl.tensor) -> None:
    tl.store(pointer, tl.load(pointer, core, 0.0) + value, core)


@triton.jit
def _store_sum(pointer: tl.tensor, value: tl.tensor, core: tl.tensor) -> None:
    tl.store(pointer, tl.sum(tl.where(core, value, 0.0)))


@built_once
def pull_back(
    Z: tl.tensor,
    weight: tl.tensor,
    steps: tl.tensor,
    floor: tl.tensor,
    tape: tl.tensor,
    to_result: tl.tensor,
    to_start: tl.tensor,
    to_z: tl.tensor,
    to_weight: tl.tensor,
    to_steps: tl.tensor,
    count: tl.tensor,
    H: tl.tensor,
    W: tl.tensor,
    map_size: tl.tensor,
    tape_stride: tl.tensor,
    MODE: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    HALO: tl.constexpr,
) -> None:
    """The adjoint of `count < HALO` iterations, from the states before them on the `tape`.

    It adds to `to_z` and `to_weight`, and writes its share of `to_steps` `(count, programs, 5)`.
    """
    plane, at, inside, below, beside, core = _place(H, W, ROWS, COLUMNS, HALO)
    size, least = H.to(tl.int64) * W, tl.load(floor)
    weight, pixel = weight + plane * (MODE + 1) * map_size, at * (map_size > 1)
    to_x, to_p, to_q = _load_state(to_result + plane * 3 * size, size, at, inside, below, beside)
    sum_z, sum_w0 = tl.zeros_like(to_x), tl.zeros_like(to_x)
    for undone in range(count):
        k = count - 1 - undone
        r, sigma, alpha, cx, cy = _load_steps(steps + 5 * k)
        shares = to_steps + (k.to(tl.int64) * tl.num_programs(0) + tl.program_id(0)) * 5
        state = tape + k * tape_stride.to(tl.int64) + plane * 3 * size
        x, p, q = _load_state(state, size, at, inside, below, beside)
        # The data are read again each time, from the cache, since registers are scarce here.
        force = tl.load(Z + plane * size + at, inside, 0.0) - x - _adjoint(p, q)
        down, across = _differences(r * force, below, beside)
        _store_sum(shares + 4, to_p * down + to_q * across, core)
        to_d = to_x + cy * _adjoint(to_p, to_q)
        down, across = _differences(x + (1 + alpha) * r * force, below, beside)
        a, b = p + sigma * down, q + sigma * across
        k0, k1 = _differences(to_x, below, beside)
        to_a, to_b, w0 = to_p - cx * k0, to_q - cx * k1, tl.load(weight + pixel, inside, 0.0)
        if MODE == ISOTROPIC:
            inverse = _inverse_length(a, b, least)
            along = tl.where(w0 * inverse > 1, 0.0, (a * to_a + b * to_b) * inverse)
            shrink = tl.minimum(w0 * inverse, 1.0)
            to_a, to_b = (
                shrink * (to_a - along * a * inverse),
                shrink * (to_b - along * b * inverse),
            )
            a, b, sum_w0 = a * shrink, b * shrink, sum_w0 + along
        else:
            a, to_a, to_w0 = _clipped_back(a, w0, to_a)
            b, to_b, to_w1 = _clipped_back(b, tl.load(weight + map_size + pixel, inside, 0.0), to_b)
            sum_w0 += to_w0
            _add(to_weight + (plane * 2 + 1) * size + at, to_w1, core)
        _store_sum(shares + 3, k0 * (p - a) + k1 * (q - b), core)
        _store_sum(shares + 1, to_a * down + to_b * across, core)
        to_ahead = sigma * _adjoint(to_a, to_b)
        to_d += (1 + alpha) * to_ahead
        _store_sum(shares + 2, to_ahead * r * force, core)
        _store_sum(shares, to_d * force, core)
        down, across = _differences(r * to_d, below, beside)
        to_p, to_q = to_a + cx * k0 - down, to_b + cx * k1 - across
        to_x, sum_z = to_x + to_ahead - r * to_d, sum_z + r * to_d
    _store_state(to_start + plane * 3 * size, size, at, core, to_x, to_p, to_q)
    _add(to_z + plane * size + at, sum_z, core)
    _add(to_weight + plane * (MODE + 1) * size + at, sum_w0, core)
