"""The jobs of `operators/_cone_sums.py` in Triton kernels.

A program fills part of one column of detectors or of voxels, which lies together in memory. So its
threads share the geometry in the plane, and read neighbouring entries. There are no atomics.
"""

import triton
import triton.language as tl
from torch import Tensor

from torchpd._backends.gpu import on_device_of
from torchpd.operators._line_sums import PROJECT, SMEAR, image_and_scan

BLOCK = 128  # the most entries of one program, which is one warp: not tuned on a GPU


def ray_sums(value: Tensor, rays: Tensor, views: Tensor, size: list[int], job: int) -> Tensor:
    projects = job == PROJECT
    volume, scan = image_and_scan(value, size, job)
    before, after = (2, 3) if projects else (3, 2)  # where the rotation axis is
    shape = [*value.shape[:2], *size]
    length = shape.pop(after)
    result, block = value.new_empty(*shape, length), min(BLOCK, triton.next_power_of_2(length))
    grid = (result.shape[:4].numel() * triton.cdiv(length, block),)
    operands = [tensor.contiguous() for tensor in (value.movedim(before, 4), rays, views)]
    arguments = *operands, result, value.shape[:2].numel() // len(views), *volume, *scan, block
    with on_device_of(value):
        if projects:
            project[grid](*arguments, num_warps=1)
        else:
            spread[grid](*arguments, job == SMEAR, num_warps=1)
    return result.movedim(4, after).contiguous()


@triton.jit
def _column(
    outer: tl.tensor, inner: tl.tensor, length: tl.tensor, BLOCK: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """This program's indices in a result `(planes, outer, inner, length)`."""
    blocks = tl.cdiv(length, BLOCK)
    column = tl.program_id(0) // blocks
    entries = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)
    return (column // inner // outer).to(tl.int64), column // inner % outer, column % inner, entries


@triton.jit
def _interpolated(
    column: tl.tensor, length: tl.tensor, position: tl.tensor, wanted: tl.tensor
) -> tl.tensor:
    is_near = (position > -1) & (position < length) & wanted
    position = tl.where(is_near, position, 0)
    whole = tl.floor(position)
    index = whole.to(tl.int32)
    before = tl.load(column + index, is_near & (index >= 0), 0)
    after = tl.load(column + index + 1, is_near & (index + 1 < length), 0)
    return before + (position - whole) * (after - before)


@triton.jit
def project(
    voxels: tl.tensor,
    rays: tl.tensor,
    views: tl.tensor,
    detectors: tl.tensor,
    sharing: tl.tensor,
    Z: tl.tensor,
    H: tl.tensor,
    W: tl.tensor,
    A: tl.tensor,
    R: tl.tensor,
    D: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """`(P, H, W, Z)` to `(P, A, D, R)`. `sharing` planes in a row have one geometry."""
    plane, view, column, row = _column(A, D, R, BLOCK)
    ray = rays + (plane // sharing * 3 * A + view) * D + column
    start, slope, is_flat = tl.load(ray), tl.load(ray + A * D), tl.load(ray + 2 * A * D) > 0
    entry = views + (plane // sharing * A + view) * 8
    c, d, middle = tl.load(entry + 2), tl.load(entry + 3), tl.load(entry + 7)
    height = (row - tl.load(entry + 6)) * tl.load(entry + 5)
    total = tl.zeros_like(height)
    lines, length = tl.where(is_flat, W, H), tl.where(is_flat, H, W)
    for line in range(lines):
        position = start + slope * line
        if (position > -1) & (position < length):
            whole = tl.floor(position).to(tl.int32)
            for side in tl.static_range(2):
                place = whole + side
                i, j = tl.where(is_flat, place, line), tl.where(is_flat, line, place)
                depth = 1 + c * (j - (W - 1) * 0.5) + d * (i - (H - 1) * 0.5)
                pixel = voxels + ((plane * H + i) * W + j) * Z
                cut = _interpolated(
                    pixel, Z, middle + height * depth, (place >= 0) & (place < length)
                )
                total += (1 - tl.abs(position - place)) * cut
    tl.store(detectors + ((plane * A + view) * D + column) * R + row, total, row < R)


@triton.jit
def spread(
    detectors: tl.tensor,
    rays: tl.tensor,
    views: tl.tensor,
    voxels: tl.tensor,
    sharing: tl.tensor,
    Z: tl.tensor,
    H: tl.tensor,
    W: tl.tensor,
    A: tl.tensor,
    R: tl.tensor,
    D: tl.tensor,
    BLOCK: tl.constexpr,
    SMEARS: tl.constexpr,
) -> None:
    plane, i, j, z = _column(H, W, Z, BLOCK)
    across, down = j - (W - 1) * 0.5, i - (H - 1) * 0.5
    total = tl.zeros((BLOCK,), detectors.dtype.element_ty)
    for view in range(A):
        entry = views + (plane // sharing * A + view) * 8
        a, b, c, d = tl.load(entry), tl.load(entry + 1), tl.load(entry + 2), tl.load(entry + 3)
        depth = 1 + c * across + d * down
        shadow, rise = (a * across + b * down) / depth, tl.load(entry + 5) * depth
        row = tl.load(entry + 6) + (z - tl.load(entry + 7)) * (1 / rise)
        scan = detectors + (plane * A + view) * D * R
        if SMEARS:
            shadow += tl.load(entry + 4)
            first, last = _span(shadow, 1, D)
            for column in range(first, last):
                weight = (1 - tl.abs(shadow - column)) / (depth * depth)
                total += weight * _interpolated(scan + column * R, R, row, z < Z)
        else:
            # A ray that reads a pixel passes within one pixel of it, along its row or its column.
            sweep = tl.maximum(tl.abs(a - c * shadow), tl.abs(b - d * shadow))
            reach = sweep / (depth - tl.maximum(tl.abs(c), tl.abs(d)))
            first, last = _span(shadow + tl.load(entry + 4), reach, D)
            # The rows that read a voxel pass within one slice of it.
            lowest = tl.where(row - 1 / rise > 0, tl.minimum(tl.ceil(row - 1 / rise), R), 0)
            taps = tl.where(2 / rise < R, tl.floor(2 / rise) + 1, R).to(tl.int32)
            for column in range(first, last):
                ray = rays + (plane // sharing * 3 * A + view) * D + column
                is_flat = tl.load(ray + 2 * A * D) > 0
                position = tl.load(ray) + tl.load(ray + A * D) * tl.where(is_flat, j, i)
                weight = tl.maximum(1 - tl.abs(position - tl.where(is_flat, i, j)), 0)
                for tap in range(taps):
                    index = lowest.to(tl.int32) + tap
                    share = tl.maximum(1 - tl.abs(lowest + tap - row) * rise, 0)
                    total += weight * share * tl.load(scan + column * R + index, index < R, 0)
    tl.store(voxels + ((plane * H + i) * W + j) * Z + z, total, z < Z)


@triton.jit
def _span(centre: tl.tensor, reach: tl.tensor, count: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The part of `range(count)` within `reach` of `centre`. It is empty for a NaN."""
    first = tl.where(centre - reach > 0, tl.minimum(tl.ceil(centre - reach), count), 0)
    last = tl.where(centre + reach > 0, tl.minimum(tl.ceil(centre + reach), count), 0)
    return first.to(tl.int32), last.to(tl.int32)
