"""Correlation with a filter bank, its two transposes, and the projection onto intervals.

Library convolutions vectorise over channels, and an image has too few; these go along rows.
Rows are at least `LANES` long, and the last chunk of one overlaps the chunk before. A band is
`(sample, top, bottom)`, `padded` holds images with a zero border, and `taps` are offsets in it.
"""

import numpy as np

from torchpd._backends.cpu.arrays import Array
from torchpd._backends.cpu.simd import (
    LANES,
    Vector,
    if_less,
    inlined,
    kernel,
    lane_numbers,
    load,
    store,
)

BLOCK = 8  # tuned: the sums that are held in registers
ROWS_IN_CACHE = 4  # tuned
Vectors = tuple[Vector, ...]


@inlined
def _accumulated(sums: Vectors, factors: Vectors | Array, value: Vector) -> Vectors:
    return (
        sums[0] + factors[0] * value,
        sums[1] + factors[1] * value,
        sums[2] + factors[2] * value,
        sums[3] + factors[3] * value,
        sums[4] + factors[4] * value,
        sums[5] + factors[5] * value,
        sums[6] + factors[6] * value,
        sums[7] + factors[7] * value,
    )


@inlined
def _zeros(like: Array) -> Vectors:
    zero = lane_numbers(like) * 0
    return zero, zero, zero, zero, zero, zero, zero, zero


@inlined
def _product(
    matrix: Array, source: Array, at: int, offsets: Array, target: Array, to: int, stride: int
) -> None:
    """`matrix` `(blocks, n, BLOCK)` times the `n` chunks at `at + offsets`."""
    for block in range(len(matrix)):
        sums = _zeros(source)
        for i in range(len(offsets)):
            sums = _accumulated(sums, matrix[block, i], load(source, at + offsets[i]))
        for k in range(BLOCK):
            store(target, to + (block * BLOCK + k) * stride, sums[k])


@kernel
def correlate(bands: Array, padded: Array, taps: Array, matrix: Array, result: Array) -> None:
    _, filters, height, width = result.shape
    for band in range(len(bands)):
        sample = bands[band, 0]
        for row in range(bands[band, 1], bands[band, 2]):
            at = sample * padded[0].size + row * padded.shape[3]
            to = (sample * filters * height + row) * width
            for start in range(0, width, LANES):
                column = min(start, width - LANES)
                _product(matrix, padded, at + column, taps, result, to + column, height * width)


@kernel
def adjoint(
    bands: Array, y: Array, planes: Array, matrix: Array, size: int, lines: Array, result: Array
) -> None:
    """The adjoint of `correlate`, added to `result`. `lines` has a zero margin of `size // 2`."""
    (_, channels, height, width), reach, pitch = result.shape, size // 2, lines.shape[1]
    lanes = lane_numbers(y)
    for band in range(len(bands)):
        sample, top, bottom = bands[band, 0], bands[band, 1], bands[band, 2]
        for row in range(max(0, top - reach), min(height, bottom + reach)):
            at = sample * y[0].size + row * width
            for start in range(0, width, LANES):
                column = min(start, width - LANES)
                _product(matrix, y, at + column, planes, lines, reach + column, pitch)
            for channel in range(channels):
                for u in range(max(0, top - row + reach), min(size, bottom - row + reach)):
                    to = ((sample * channels + channel) * height + row + u - reach) * width
                    first = (channel * size + u) * size * pitch + 2 * reach
                    for start in range(0, width, LANES):
                        column, total = min(start, width - LANES), lanes * 0
                        for v in range(size):
                            total = total + load(lines, first + v * (pitch - 1) + column)
                        total = if_less(lanes, start - column, 0, total)
                        store(result, to + column, load(result, to + column) + total)


@kernel
def filter_gradient(bands: Array, padded: Array, taps: Array, y: Array, result: Array) -> None:
    """The gradient of `⟨correlate(x), y⟩` in the filters, added to `(F, taps, LANES)`."""
    (_, filters, height, width), lanes = y.shape, lane_numbers(y)
    n = height * width
    for band in range(len(bands)):
        sample, bottom = bands[band, 0], bands[band, 2]
        for top in range(bands[band, 1], bottom, ROWS_IN_CACHE):
            for block in range(0, filters, BLOCK):
                for tap in range(len(taps)):
                    sums = _zeros(y)
                    for row in range(top, min(bottom, top + ROWS_IN_CACHE)):
                        at = sample * padded[0].size + row * padded.shape[3] + taps[tap]
                        for start in range(0, width, LANES):
                            column = min(start, width - LANES)
                            value = if_less(lanes, start - column, 0, load(padded, at + column))
                            i = (sample * filters + block) * n + row * width + column
                            low = load(y, i), load(y, i + n), load(y, i + 2 * n), load(y, i + 3 * n)
                            i += 4 * n
                            high = (
                                load(y, i),
                                load(y, i + n),
                                load(y, i + 2 * n),
                                load(y, i + 3 * n),
                            )
                            sums = _accumulated(sums, low + high, value)
                    for k in range(BLOCK):
                        to = ((block + k) * len(taps) + tap) * LANES
                        store(result, to, load(result, to) + sums[k])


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
