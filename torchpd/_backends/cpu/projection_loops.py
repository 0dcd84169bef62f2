"""Projections onto intervals and discs, and their gradients, each in one pass."""

import numpy as np

from torchpd._backends.cpu.rows import Array, inverse_length, onto_disc, onto_disc_back
from torchpd._backends.cpu.simd import LANES, kernel, load, store


@kernel
def clip(v: Array, w: Array, result: Array) -> None:
    for i in range(len(v)):
        result[i] = np.minimum(np.maximum(v[i], -w[i]), w[i])


@kernel
def clip_back(v: Array, w: Array, to_result: Array, to_v: Array, to_w: Array) -> None:
    zero = v.dtype.type(0)
    for i in range(len(v)):
        gradient, above, below = to_result[i], v[i] >= w[i], v[i] <= -w[i]
        to_v[i] = zero if above | below else gradient
        to_w[i] = (gradient if above else zero) - (gradient if below else zero)


@kernel
def shrink(floor: float, v: Array, w: Array, result: Array) -> None:
    """`v` is `(P, 2, n)` and `w` `(P, 1, n)`, with `n ≥ LANES`; the last chunk overlaps."""
    n = v.shape[2]
    for plane in range(len(v)):
        for start in range(0, n, LANES):
            at = plane * n + min(start, n - LANES)
            i = at + plane * n
            v0, v1 = load(v, i), load(v, i + n)
            v0, v1 = onto_disc(v0, v1, load(w, at), inverse_length(v0, v1, floor))
            store(result, i, v0)
            store(result, i + n, v1)


@kernel
def shrink_back(
    floor: float, v: Array, w: Array, to_result: Array, to_v: Array, to_w: Array
) -> None:
    n = v.shape[2]
    for plane in range(len(v)):
        for start in range(0, n, LANES):
            at = plane * n + min(start, n - LANES)
            i = at + plane * n
            p0, p1 = load(to_result, i), load(to_result, i + n)
            v0, v1 = load(v, i), load(v, i + n)
            inverse = inverse_length(v0, v1, floor)
            _, p0, p1, along = onto_disc_back(v0, v1, load(w, at), inverse, p0, p1)
            store(to_v, i, p0)
            store(to_v, i + n, p1)
            store(to_w, at, along)
