"""One G-AFBA iteration on one tile, and its adjoint, as loops that LLVM vectorises.

A tile lies flat in the rows of `work`, between margins of zeros, so that a pixel's neighbours are
at `±1` and `±width` and no loop has an edge case. With `K` the differences, an iteration is

    primal pass:  x ← x − cx·K*e,    d ← r(z − x − K*y),    x ← x + d
    dual pass:    ȳ = project(y + σK(x + αd)),    e ← ȳ − y,    y ← ȳ + cy·Kd

where `r = τ/(1+τ)`, `cx = (1−α)μτ` comes from the iteration before, and `cy = (1−α)(1−μ)σ`.
"""

from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Span = tuple[Any, Any, Any]  # first index, end and width; unsigned, or each access tests its sign

ISOTROPIC, ANISOTROPIC, LINEARISED = range(3)
# Rows of `work`. DOWN and RIGHT are 1 where that neighbour exists. The adjoint has the rest.
X, Y0, Y1, D, E0, E1, Z, DOWN, RIGHT, W0, W1, W2 = range(12)
TO_X, P0, P1, TO_Z, TO_W0, TO_W1, R = range(12, 19)
ROWS = 19
TAPED = 4  # the adjoint needs the rows X, Y0, Y1 and D as each dual pass found them
ONE = np.uint64(1)

# NaN and infinity keep their meaning, and square roots stay exact.
OPTIONS: dict[str, Any] = {"fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy"}
kernel = numba.njit(nogil=True, cache=True, **OPTIONS)
inlined = numba.njit(inline="always", **OPTIONS)


@kernel
def primal_pass(work: Array, span: Span, r: Any, cx: Any) -> None:
    first, end, width = span
    x, d, z = work[X], work[D], work[Z]
    y0, y1, e0, e1 = work[Y0], work[Y1], work[E0], work[E1]
    for i in range(first, end):
        corrected = x[i] - cx * (e0[i - width] - e0[i] + e1[i - ONE] - e1[i])
        move = r * (z[i] - corrected - (y0[i - width] - y0[i] + y1[i - ONE] - y1[i]))
        x[i], d[i] = corrected + move, move


@inlined
def _dual_loop(mode: int, work: Array, span: Span, step: Array, floor: Any) -> None:
    first, end, width = span
    sigma, alpha, cy, one = step[1], step[2], step[4], work.dtype.type(1)
    x, d, down, right = work[X], work[D], work[DOWN], work[RIGHT]
    y0, y1, e0, e1 = work[Y0], work[Y1], work[E0], work[E1]
    w0, w1, w2 = work[W0], work[W1], work[W2]
    for i in range(first, end):
        d0, d1 = down[i] * (d[i + width] - d[i]), right[i] * (d[i + ONE] - d[i])
        v0 = y0[i] + sigma * (down[i] * (x[i + width] - x[i]) + alpha * d0)
        v1 = y1[i] + sigma * (right[i] * (x[i + ONE] - x[i]) + alpha * d1)
        if mode == ISOTROPIC:
            length = np.sqrt(max(v0 * v0 + v1 * v1, floor))
            shrink = min(w0[i] / length, one)
            v0, v1 = v0 * shrink, v1 * shrink
        elif mode == ANISOTROPIC:
            v0, v1 = min(max(v0, -w0[i]), w0[i]), min(max(v1, -w1[i]), w1[i])
        else:
            along, shrink = w0[i] * v0 + w1[i] * v1, one / (one + sigma * w2[i])
            v0 = down[i] * shrink * (v0 - along * w0[i])
            v1 = right[i] * shrink * (v1 - along * w1[i])
        e0[i], e1[i] = v0 - y0[i], v1 - y1[i]
        y0[i], y1[i] = v0 + cy * d0, v1 + cy * d1


@kernel
def dual_pass(mode: int, work: Array, span: Span, step: Array, floor: Any) -> None:
    # A constant mode in each copy keeps the branch out of the loop.
    if mode == ISOTROPIC:
        _dual_loop(ISOTROPIC, work, span, step, floor)
    elif mode == ANISOTROPIC:
        _dual_loop(ANISOTROPIC, work, span, step, floor)
    else:
        _dual_loop(LINEARISED, work, span, step, floor)


@inlined
def _dual_adjoint_loop(
    mode: int, work: Array, taped: Array, span: Span, step: Array, floor: Any, to_step: Array
) -> None:
    first, end, width = span
    sigma, alpha, cx, cy = step[1], step[2], step[3], step[4]
    zero, one = work.dtype.type(0), work.dtype.type(1)
    x, y0, y1, d = taped[X], taped[Y0], taped[Y1], taped[D]
    down, right, w0, w1 = work[DOWN], work[RIGHT], work[W0], work[W1]
    to_x, p0, p1, pending = work[TO_X], work[P0], work[P1], work[R]
    u0, u1, to_w0, to_w1 = work[E0], work[E1], work[TO_W0], work[TO_W1]
    to_sigma = to_alpha = to_cx = to_cy = zero
    for i in range(first, end):
        d0, d1 = down[i] * (d[i + width] - d[i]), right[i] * (d[i + ONE] - d[i])
        push0 = down[i] * (x[i + width] - x[i]) + alpha * d0
        push1 = right[i] * (x[i + ONE] - x[i]) + alpha * d1
        v0, v1 = y0[i] + sigma * push0, y1[i] + sigma * push1
        to_y0 = p0[i] + down[i] * (pending[i + width] - pending[i])
        to_y1 = p1[i] + right[i] * (pending[i + ONE] - pending[i])
        k0, k1 = down[i] * (to_x[i + width] - to_x[i]), right[i] * (to_x[i + ONE] - to_x[i])
        g0, g1 = to_y0 - cx * k0, to_y1 - cx * k1
        if mode == ISOTROPIC:
            length = np.sqrt(max(v0 * v0 + v1 * v1, floor))
            inverse, outside = one / length, length >= w0[i]
            n0, n1 = v0 * inverse, v1 * inverse
            shrink = w0[i] * inverse if outside else one
            along = n0 * g0 + n1 * g1 if outside else zero
            to_w0[i] += along
            g0, g1 = shrink * (g0 - along * n0), shrink * (g1 - along * n1)
            v0, v1 = v0 * shrink, v1 * shrink
        else:
            out0, out1 = abs(v0) >= w0[i], abs(v1) >= w1[i]
            sign0 = (one if v0 > zero else zero) - (one if v0 < zero else zero)
            sign1 = (one if v1 > zero else zero) - (one if v1 < zero else zero)
            to_w0[i] += sign0 * g0 if out0 else zero
            to_w1[i] += sign1 * g1 if out1 else zero
            g0, g1 = zero if out0 else g0, zero if out1 else g1
            v0, v1 = min(max(v0, -w0[i]), w0[i]), min(max(v1, -w1[i]), w1[i])
        to_sigma += g0 * push0 + g1 * push1
        to_alpha += g0 * d0 + g1 * d1
        to_cx -= k0 * (v0 - y0[i]) + k1 * (v1 - y1[i])
        to_cy += to_y0 * d0 + to_y1 * d1
        p0[i], p1[i] = g0, g1
        u0[i] = sigma * (one + alpha) * g0 + cy * to_y0
        u1[i] = sigma * (one + alpha) * g1 + cy * to_y1
    to_step[1], to_step[2], to_step[3], to_step[4] = to_sigma, sigma * to_alpha, to_cx, to_cy


@kernel
def adjoint_passes(
    mode: int, work: Array, taped: Array, span: Span, step: Array, floor: Any, to_step: Array
) -> None:
    """Pull the gradients back through one iteration. That of `y` is held as `P + K·R`."""
    if mode == ISOTROPIC:
        _dual_adjoint_loop(ISOTROPIC, work, taped, span, step, floor, to_step)
    else:
        _dual_adjoint_loop(ANISOTROPIC, work, taped, span, step, floor, to_step)
    first, end, width = span
    r, sigma, cx, d = step[0], step[1], step[3], taped[D]
    to_x, to_z, pending = work[TO_X], work[TO_Z], work[R]
    p0, p1, u0, u1 = work[P0], work[P1], work[E0], work[E1]
    to_r = work.dtype.type(0)
    for i in range(first, end):
        to_d = to_x[i] + (u0[i - width] - u0[i] + u1[i - ONE] - u1[i])
        to_r += to_d * d[i]
        to_z[i] += r * to_d
        pending[i] = cx * to_x[i] - r * to_d
        to_x[i] += sigma * (p0[i - width] - p0[i] + p1[i - ONE] - p1[i]) - r * to_d
    to_step[0] = to_r / r
