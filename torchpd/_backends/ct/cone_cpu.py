"""The jobs of `operators/_cone_sums.py` in a Numba kernel.

It keeps the rotation axis last in memory, so a vector holds part of a column of voxels or of
detectors. In one view, a column of voxels meets a few columns of detectors, and it is stretched
evenly on its way there.
"""

import math

from torch import Tensor

from torchpd._backends.cpu.arrays import Array, arrays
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
from torchpd._backends.cpu.threads import in_parallel, worthwhile_threads
from torchpd._backends.ct.cpu import _neighbours, _whole_part
from torchpd.operators._line_sums import MARGIN, PROJECT, SMEAR, image_and_scan

TILE = 12  # tuned: a square of so many columns of voxels stays in the cache through all views


def ray_sums(value: Tensor, rays: Tensor, views: Tensor, size: list[int], job: int) -> Tensor:
    projects, planes = job == PROJECT, value.shape[:2].numel()
    (slices, height, width), (count, rows, columns) = image_and_scan(value, size, job)
    voxels = value.new_zeros(planes, height, width, _padded(slices))
    detectors = value.new_zeros(planes, count, columns, _padded(rows))
    volume, scan = voxels[..., :slices].movedim(3, 1), detectors[..., :rows].mT
    (volume if projects else scan).copy_(value.flatten(0, 1))
    threads = worthwhile_threads(volume.numel() * count)
    *operands, scratch = arrays(
        voxels, detectors, rays, views, value.new_zeros(threads, _padded(rows) + 4 * LANES)
    )

    def run(thread: int, part: slice) -> None:
        # Threads share out what is written, so the result does not depend on their number.
        ends = (part.start, part.stop, 0, height) if projects else (0, count, part.start, part.stop)
        sweep(*operands, scratch[thread], slices, rows, job, *ends)

    in_parallel(run, count if projects else height, threads)
    return (scan if projects else volume).unflatten(0, value.shape[:2]).contiguous()


def _padded(length: int) -> int:
    """Whole vectors, with a margin after the column."""
    return -(-(length + MARGIN) // LANES) * LANES


@kernel
def sweep(
    voxels: Array,
    detectors: Array,
    rays: Array,
    views: Array,
    scratch: Array,
    slices: int,
    rows: int,
    job: int,
    first_view: int,
    last_view: int,
    first_line: int,
    last_line: int,
) -> None:
    """Adds to `detectors` `(P, A, columns, rows)` or to `voxels` `(P, H, W, slices)`, for a range
    of the views and a range of `H`. It may spoil the padding of the one that it adds to."""
    planes, _, width, _ = voxels.shape
    for plane in range(planes):
        volume, geometry = voxels[plane], plane * len(views) // planes
        for top in range(first_line, last_line, TILE):
            for left in range(0, width, TILE):
                for view in range(first_view, last_view):
                    scan, entry = detectors[plane, view], views[geometry, view]
                    fan = rays[geometry, :, view]
                    for i in range(top, min(top + TILE, last_line)):
                        for j in range(left, min(left + TILE, width)):
                            _meet(volume, i, j, scan, fan, entry, scratch, slices, rows, job)


@inlined
def _meet(
    volume: Array,
    i: int,
    j: int,
    scan: Array,
    fan: Array,
    entry: Array,
    scratch: Array,
    slices: int,
    rows: int,
    job: int,
) -> None:
    """The column of voxels at `(i, j)`, in one view."""
    a, b, c, d, centre = entry[0], entry[1], entry[2], entry[3], entry[4]
    down, across = i - (volume.shape[0] - 1) / 2, j - (volume.shape[1] - 1) / 2
    depth = 1 + c * across + d * down
    shadow, reach = (a * across + b * down) / depth, 1.0
    if job != SMEAR:
        # A ray that reads a pixel passes within one pixel of it, along its row or its column.
        reach = max(abs(a - c * shadow), abs(b - d * shadow)) / (depth - max(abs(c), abs(d)))
    shadow += centre
    if not -1 - reach < shadow < len(scan) + reach:  # a NaN leaves here too
        return
    rise = entry[5] * depth
    base = entry[7] - entry[6] * rise  # the slice of row 0
    voxels, has_rays = volume[i, j], False
    for ray in range(max(0, math.ceil(shadow - reach)), min(len(scan), int(shadow + reach) + 1)):
        if job == SMEAR:
            weight = (1 - abs(shadow - ray)) / (depth * depth)
        else:
            line, place = (j, i) if fan[2, ray] > 0 else (i, j)
            weight = 1 - abs(fan[0, ray] + fan[1, ray] * line - place)
        if not weight > 0:
            continue
        if job != PROJECT:
            _add(scratch, weight, scan[ray], rows, has_rays)
        else:
            if not has_rays:
                _resample(scratch, rows, voxels, slices, base, rise, 1.0, False)
            _add(scan[ray], weight, scratch, rows, True)
        has_rays = True
    if has_rays and job != PROJECT:
        radius = 1.0 if job == SMEAR else 1 / rise
        _resample(voxels, slices, scratch, rows, -base / rise, 1 / rise, radius, True)


@inlined
def _add(target: Array, weight: float, source: Array, count: int, keeps: bool) -> None:
    for at in range(0, count, LANES):
        term = load(source, at) * weight
        store(target, at, load(target, at) + term if keeps else term)


@inlined
def _hat(distance: Vector) -> Vector:
    rising, falling = 1 + distance, 1 - distance
    height = if_less(rising, falling, rising, falling)
    return if_less(0, height, height, 0)


@inlined
def _resample(
    target: Array,
    count: int,
    source: Array,
    length: int,
    start: float,
    step: float,
    radius: float,
    keeps: bool,
) -> None:
    """Entry `k` of `target` gets the sum of `source` under a hat of `radius` at `start + k·step`.

    `source` has zeros after its `length`. With a radius of 1 this is linear interpolation.
    """
    lanes, narrowing = lane_numbers(target), 1 / radius
    for pair in range(math.ceil(radius)):
        numbers = lanes
        for at in range(0, count, LANES):
            position, numbers = numbers * step + start, numbers + LANES
            first = position + (1 - radius)
            first = if_less(0, first, first, 0)
            # Round down first: adding to a fraction could round up, and skip an entry.
            first = _whole_part(if_less(first, length, first, length)) + 2 * pair
            first = if_less(first, length, first, length)
            before, after = _neighbours(source, 0, first)
            distance = (first - position) * narrowing
            term = before * _hat(distance) + after * _hat(distance + narrowing)
            store(target, at, load(target, at) + term if keeps or pair else term)
