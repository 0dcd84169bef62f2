"""Line sums and their transpose, for the tables of `operators/_beam.py`.

Both gather, one over rays and one over pixels, so there are no atomics and results repeat exactly.
"""

import triton
import triton.language as tl
from torch import Tensor

from torchpd._backends.gpu import on_device_of
from torchpd.operators._line_sums import PROJECT, image_and_scan

BLOCK = 128  # the entries of one program: a common size, not tuned on a GPU


def ray_sums(value: Tensor, rays: Tensor, views: Tensor, size: list[int], job: int) -> Tensor:
    image, scan = image_and_scan(value, size, job)
    result = value.new_empty(*value.shape[:2], *size)
    planes, blocks = value.shape[:2].numel(), triton.cdiv(result.shape[2:].numel(), BLOCK)
    # Flat rays read a transposed copy, in which neighbours in a block are neighbours in memory.
    kernel, second = (project, value.mT) if job == PROJECT else (spread, views)
    operands = (tensor.contiguous() for tensor in (value, second, rays))
    with on_device_of(value):
        kernel[(planes * blocks,)](*operands, result, planes // len(rays), *image, *scan, BLOCK)
    return result


@triton.jit
def _block(size: tl.tensor, BLOCK: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """This program's plane, and its entries among the `size` of that plane."""
    blocks = tl.cdiv(size, BLOCK)
    plane = (tl.program_id(0) // blocks).to(tl.int64)
    return plane, tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)


@triton.jit
def _ray(
    ray: tl.tensor, count: tl.tensor, wanted: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    start, slope = tl.load(ray, wanted, 0), tl.load(ray + count, wanted, 0)
    return start, slope, tl.load(ray + 2 * count, wanted, 0) > 0


@triton.jit
def project(
    images: tl.tensor,
    transposed: tl.tensor,
    rays: tl.tensor,
    sums: tl.tensor,
    sharing: tl.tensor,
    H: tl.tensor,
    W: tl.tensor,
    A: tl.tensor,
    D: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """`sharing` planes in a row have one geometry."""
    count = A * D
    plane, ray = _block(count, BLOCK)
    start, slope, is_flat = _ray(rays + plane // sharing * 3 * count + ray, count, ray < count)
    lines, length = tl.where(is_flat, W, H), tl.where(is_flat, H, W)
    image = tl.where(is_flat, transposed, images) + plane * H * W
    total = tl.zeros_like(start)
    for line in range(tl.maximum(H, W)):
        position = start + slope * line
        is_near = (position > -1) & (position < length) & (line < lines)
        whole = tl.floor(tl.where(is_near, position, 0))
        column = whole.to(tl.int32)
        before = tl.load(image + line * length + column, is_near & (column >= 0), 0)
        after = tl.load(image + line * length + column + 1, is_near & (column + 1 < length), 0)
        total += before + (position - whole) * (after - before)
    tl.store(sums + plane * count + ray, total, ray < count)


@triton.jit
def spread(
    sums: tl.tensor,
    views: tl.tensor,
    rays: tl.tensor,
    images: tl.tensor,
    sharing: tl.tensor,
    H: tl.tensor,
    W: tl.tensor,
    A: tl.tensor,
    D: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    count = A * D
    plane, pixel = _block(H * W, BLOCK)
    kind = sums.dtype.element_ty
    row, column = tl.minimum(pixel // W, H - 1).to(kind), (pixel % W).to(kind)
    across, down = column - (W - 1) * 0.5, row - (H - 1) * 0.5
    sums, rays = sums + plane * count, rays + plane // sharing * 3 * count
    total = tl.zeros_like(row)
    for view in range(A):
        entry = views + (plane // sharing * A + view) * 5
        a, b, c, d = tl.load(entry), tl.load(entry + 1), tl.load(entry + 2), tl.load(entry + 3)
        depth = 1 + c * across + d * down
        shadow = (a * across + b * down) / depth
        # A ray that reads a pixel passes within one pixel of it, along its row or its column.
        sweep = tl.maximum(tl.abs(a - c * shadow), tl.abs(b - d * shadow))
        reach = sweep / (depth - tl.maximum(tl.abs(c), tl.abs(d)))
        shadow += tl.load(entry + 4)
        first = tl.where(shadow - reach > 0, tl.minimum(tl.ceil(shadow - reach), D), 0)
        last = tl.where(shadow + reach > -1, tl.minimum(tl.floor(shadow + reach), D - 1), -1)
        taps = (last - first).to(tl.int32) + 1
        for tap in range(tl.max(taps)):
            ray = view * D + first.to(tl.int32) + tap
            start, slope, is_flat = _ray(rays + ray, count, tap < taps)
            miss = start + slope * tl.where(is_flat, column, row) - tl.where(is_flat, row, column)
            total += tl.load(sums + ray, tap < taps, 0) * tl.maximum(1 - tl.abs(miss), 0)
    tl.store(images + plane * H * W + pixel, total, pixel < H * W)
