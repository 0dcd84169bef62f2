"""`reference.step` and its adjoint, in two launches each.

A program takes `BLOCK` entries of a plane, in all `D` directions. It writes each result less its
neighbours' part of `K*`, and its own `shares` `(P, 2, D, n)`, which the second launch hands on.
"""

import triton
import triton.language as tl
from torch import Tensor

from torchpd._backends.gpu import on_device_of
from torchpd._backends.tv.gpu.tiles import _load_steps, built_once
from torchpd._backends.tv.reference import Grid, Tensors
from torchpd._core.batch import smallest_square

BLOCK = 128  # the entries of one program: a common size, not tuned on a GPU


@triton.jit
def _place(size: tl.tensor, strides: tl.tuple, D: tl.constexpr, BLOCK: tl.constexpr) -> tl.tuple:
    """This program's plane, its directions, entries and strides, and which of them exist."""
    blocks, d = tl.cdiv(size, BLOCK), tl.arange(0, 4 if D > 2 else D)[:, None]
    i = (tl.program_id(0) % blocks).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)[None, :]
    stride = tl.where(
        d < 2, tl.where(d == 0, strides[0], strides[1]), tl.where(d == 2, strides[2], strides[3])
    )
    return (tl.program_id(0) // blocks).to(tl.int64), d, i, stride, (d < D) & (i < size)


@triton.jit
def _slope(V: tl.tensor, stride: tl.tensor, edge: tl.tensor) -> tl.tensor:
    return edge * (tl.load(V + stride, edge != 0, 0.0) - tl.load(V + 0 * stride, edge != 0, 0.0))


@triton.jit
def _in_group(v: tl.tensor, ISOTROPIC: tl.constexpr, UNIT: tl.constexpr) -> tl.tensor:
    if ISOTROPIC:
        v = tl.sum(v, 0, keep_dims=True)
    if UNIT == 2:
        pairs = tl.sum(tl.reshape(v, (v.shape[0], v.shape[1] // 2, 2)), 2)
        v = tl.interleave(pairs, pairs)
    return v


@triton.jit
def _spread(
    result: tl.tensor,
    shares: tl.tensor,
    base: tl.tensor,
    q: tl.tensor,
    exists: tl.tensor,
    inside: tl.tensor,
) -> None:
    tl.store(shares, q, exists)
    tl.store(result, base - tl.sum(q, 0, keep_dims=True), inside)


@built_once
def advance(
    X: tl.tensor,
    Y: tl.tensor,
    X_bar: tl.tensor,
    Z: tl.tensor,
    weight: tl.tensor,
    steps: tl.tensor,
    edges: tl.tensor,
    floor: tl.tensor,
    later: tl.tuple,
    first: tl.tensor,
    dual: tl.tensor,
    second: tl.tensor,
    shares: tl.tensor,
    size: tl.tensor,
    map_size: tl.tensor,
    s0: tl.tensor,
    s1: tl.tensor,
    s2: tl.tensor,
    s3: tl.tensor,
    D: tl.constexpr,
    ISOTROPIC: tl.constexpr,
    UNIT: tl.constexpr,
    BACK: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """It writes `x⁺, y⁺, v⁺` to `first, dual, second`; going `BACK`, the gradients of `x, y, x̄`.

    `later` then has those of the three results, and room for those of the weights `(P, D, n)` and
    of the steps `(programs, 5)`.
    """
    plane, d, i, stride, exists = _place(size, (s0, s1, s2, s3), D, BLOCK)
    at, by_direction, inside = plane * size + i, (plane * D + d) * size + i, i < size
    sigma, alpha, cx, cy, tau = _load_steps(steps + 5 * plane)
    edge, y = (
        tl.load(edges + d * size.to(tl.int64) + i, exists, 0.0),
        tl.load(Y + by_direction, exists, 0.0),
    )
    slope = _slope(X_bar + at, stride, edge)
    move = slope - _slope(X + at, stride, edge)
    u = y + sigma * (slope + alpha * move)
    inverse = 1 / tl.sqrt(tl.maximum(_in_group(u * u, ISOTROPIC, UNIT), tl.load(floor)))
    weight += (plane + 0 * d if ISOTROPIC else plane * D + d) * map_size + i * (map_size > 1)
    ratio, z = tl.load(weight, exists, 0.0) * inverse, tl.load(Z + at, inside, 0.0)
    y_bar = u * tl.minimum(ratio, 1.0)
    new_y = y_bar + cy * move
    if BACK:
        to_v, slope_v = tl.load(later[2] + at, inside, 0.0), _slope(later[2] + at, stride, edge)
        slope_x = _slope(later[0] + at, stride, edge) + slope_v
        to_new = tl.load(later[1] + by_direction, exists, 0.0) - tau * slope_v
        to_bar = to_new - cx * slope_x
        outward = tl.where(ratio > 1, 0.0, u * inverse * to_bar)
        p = (to_bar - _in_group(outward, ISOTROPIC, UNIT) * inverse * u) * tl.minimum(ratio, 1.0)
        tl.store(later[3] + by_direction, outward, exists)
        sums = later[4] + tl.program_id(0).to(tl.int64) * 5
        tl.store(sums, tl.sum(p * (slope + alpha * move)))
        tl.store(sums + 1, sigma * tl.sum(p * move))
        tl.store(sums + 2, tl.sum(slope_x * (y - y_bar)))
        tl.store(sums + 3, tl.sum(to_new * move))
        tl.store(sums + 4, tl.sum(to_v * z) - tl.sum(slope_v * new_y))
        to_move = sigma * alpha * p + cy * to_new
        bases = 0 * z, tl.load(later[0] + at, inside, 0.0) + to_v
        new_y, q0, q1 = p + cx * slope_x, -to_move, to_move + sigma * p
    else:
        x_bar = tl.load(X_bar + at, inside, 0.0)
        bases, q0 = (x_bar, x_bar + tau * z), cx * (y - y_bar)
        q1 = q0 - tau * new_y
    tl.store(dual + by_direction, new_y, exists)
    shares += (2 * plane * D + d) * size + i
    _spread(first + at, shares, bases[0], edge * q0, exists, inside)
    _spread(second + at, shares + D * size.to(tl.int64), bases[1], edge * q1, exists, inside)


@built_once
def hand_on(
    first: tl.tensor,
    second: tl.tensor,
    shares: tl.tensor,
    size: tl.tensor,
    s0: tl.tensor,
    s1: tl.tensor,
    s2: tl.tensor,
    s3: tl.tensor,
    D: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    plane, d, i, stride, exists = _place(size, (s0, s1, s2, s3), D, BLOCK)
    for k in tl.static_range(2):
        result = (first if k == 0 else second) + plane * size + i
        q = tl.load(
            shares + ((2 * plane + k) * D + d) * size + i - stride, exists & (i >= stride), 0.0
        )
        tl.store(result, tl.load(result, i < size) + tl.sum(q, 0, keep_dims=True), i < size)


def step(grid: Grid, *inputs: Tensor) -> Tensors:
    return _launched(grid, inputs, ())


def step_backward(grid: Grid, *given: Tensor) -> Tensors:
    """The gradients of `x`, `y`, `x̄`, the weight and the steps. It is `given` the inputs of `step`,
    and then the gradients of its results."""
    (planes, size), y, weight = given[0].shape, given[1], given[4]
    to_maps, sums = y.new_empty(y.shape), y.new_empty(planes, triton.cdiv(size, BLOCK), 5)
    later = *(gradient.contiguous() for gradient in given[6:]), to_maps, sums
    return *_launched(grid, given[:6], later), to_maps.sum_to_size(weight.shape), sums.sum(1)


def _launched(grid: Grid, inputs: Tensors, later: Tensors) -> Tensors:
    x, y, (planes, D, size) = inputs[0], inputs[1], inputs[1].shape
    first, dual, second = (t.new_empty(t.shape) for t in (x, y, x))
    shares, floor = x.new_empty(planes, 2, D, size), x.new_full((1,), smallest_square(x.dtype))
    programs, strides = (planes * triton.cdiv(size, BLOCK),), (*grid.strides, 0, 0, 0)[:4]
    given = *(t.contiguous() for t in inputs), grid.edges, floor, later or (floor,)
    kind = D, grid.isotropic, grid.strides[-1], bool(later), BLOCK
    with on_device_of(x):
        advance[programs](
            *given, first, dual, second, shares, size, inputs[4].shape[2], *strides, *kind
        )
        hand_on[programs](first, second, shares, size, *strides, D, BLOCK)
    return first, dual, second
