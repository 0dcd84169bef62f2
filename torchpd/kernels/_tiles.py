"""Runs a block of iterations on tiles, each small enough to stay in cache.

A row of `tiles` is `(plane, top, bottom, left, right)` for the tile with its halo, and then the
same four bounds for the core that it answers for. States are `(planes, 3, H, W)`: `x` and `y`.
"""

from typing import Any

import numpy as np

from torchpd.kernels import _passes as rows
from torchpd.kernels._passes import Array, Span, adjoint_passes, dual_pass, kernel, primal_pass


@kernel
def _copy(source: Array, target: Array) -> None:
    # Numba's slice assignment is not vectorised.
    for i in range(len(target)):
        target[i] = source[i]


@kernel
def _line(flat: Array, tile: Array, span: Span, row: int, left: int, right: int) -> Array:
    """The columns `left:right` of the image's `row`, in a flat tile."""
    start = np.int64(span[0]) + (row - tile[1]) * np.int64(span[2]) - tile[3]
    return flat[start + left : start + right]


@kernel
def _gather(image: Array, flat: Array, tile: Array, span: Span, box: Array) -> None:
    for row in range(box[0], box[1]):
        _copy(image[row, box[2] : box[3]], _line(flat, tile, span, row, box[2], box[3]))


@kernel
def _drop_missing_neighbours(work: Array, down: Array, right: Array) -> None:
    for i in range(len(down)):
        down[i] *= work[rows.DOWN, i]
        right[i] *= work[rows.RIGHT, i]


@kernel
def _load(work: Array, tile: Array, z: Array, weight: Array, state: Array) -> Span:
    plane, height, width = tile[0], tile[2] - tile[1], tile[4] - tile[3]
    first = (width + 15) // 16 * 16
    end = first + height * width
    span = np.uint64(first), np.uint64(end), np.uint64(width)
    work[:, :first] = 0
    work[:, end : end + width] = 0
    work[rows.E0, first:end] = work[rows.E1, first:end] = 0
    work[rows.DOWN, first:end] = work[rows.RIGHT, first:end] = 1
    work[rows.DOWN, end - width : end] = work[rows.RIGHT, first + width - 1 : end : width] = 0
    _gather(z[plane], work[rows.Z], tile, span, tile[1:5])
    for k in range(weight.shape[1]):
        _gather(weight[plane, k], work[rows.W0 + k], tile, span, tile[1:5])
    for k in range(3):
        _gather(state[plane, k], work[rows.X + k], tile, span, tile[1:5])
    _drop_missing_neighbours(work, work[rows.Y0, :end], work[rows.Y1, :end])
    return span


@kernel
def _iterate(mode: int, work: Array, span: Span, steps: Array, floor: Any, tape: Array) -> None:
    cx = zero = work.dtype.type(0)
    used = np.int64(span[1] + span[2])
    for k in range(len(steps)):
        primal_pass(work, span, steps[k, 0], cx)
        if len(tape):
            for row in range(rows.TAPED):
                _copy(work[row], tape[k, row, :used])
        dual_pass(mode, work, span, steps[k], floor)
        cx = steps[k, 3]
    primal_pass(work, span, zero, cx)


@kernel
def advance_tiles(
    tiles: Array,
    work: Array,
    tape: Array,
    data: tuple[int, Array, Array, Any],
    steps: Array,
    state: Array,
    result: Array,
) -> None:
    """Write each core of `result`: the `state` after `steps`. `tape` is empty."""
    mode, z, weight, floor = data
    for tile in tiles:
        span = _load(work, tile, z, weight, state)
        _iterate(mode, work, span, steps, floor, tape)
        for k in range(3):
            for row in range(tile[5], tile[6]):
                line = _line(work[rows.X + k], tile, span, row, tile[7], tile[8])
                _copy(line, result[tile[0], k, row, tile[7] : tile[8]])


@kernel
def pull_back_tiles(
    tiles: Array,
    work: Array,
    tape: Array,
    data: tuple[int, Array, Array, Any],
    steps: Array,
    state: Array,
    to_result: Array,
    shares: Array,
    to_steps: Array,
) -> None:
    """Pull each core of `to_result` back through `steps`, onto its whole tile.

    `shares[t]` receives the flat gradients of the state, `z` and the weights.
    """
    mode, z, weight, floor = data
    for t in range(len(tiles)):
        tile = tiles[t]
        span = _load(work, tile, z, weight, state)
        first, end, width = np.int64(span[0]), np.int64(span[1]), np.int64(span[2])
        _iterate(mode, work, span, steps, floor, tape)
        work[rows.TO_X :, first:end] = 0
        for k in range(3):
            _gather(to_result[tile[0], k], work[rows.TO_X + k], tile, span, tile[5:])
        _drop_missing_neighbours(work, work[rows.P0, :end], work[rows.P1, :end])
        for k in range(len(steps) - 1, -1, -1):
            adjoint_passes(mode, work, tape[k], span, steps[k], floor, to_steps[t, k])
        for axis, offset in enumerate((width, np.int64(1))):
            to_y, exists = work[rows.P0 + axis, first:end], work[rows.DOWN + axis, first:]
            here, there = work[rows.R, first:], work[rows.R, first + offset :]
            for i in range(len(to_y)):
                to_y[i] += exists[i] * (there[i] - here[i])
        for k in range(shares.shape[1]):
            _copy(work[rows.TO_X + k, first:], shares[t, k, : end - first])


@kernel
def add_shares(tiles: Array, shares: Array, offset: int, total: Array) -> None:
    """Add `shares[:, offset + k]` to `total[:, k]`, in one order so that results repeat."""
    for t in range(len(tiles)):
        plane, top, bottom, left, right = tiles[t, :5]
        for k in range(total.shape[1]):
            for row in range(top, bottom):
                line = total[plane, k, row, left:right]
                share = shares[t, offset + k, (row - top) * (right - left) :]
                for i in range(len(line)):
                    line[i] += share[i]
