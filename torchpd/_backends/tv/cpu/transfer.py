"""Moves pixels between whole images and the fields of a tile.

A tile is `(plane, top, bottom, left, right)` with its halo, and then the same four bounds for the
core that it answers for. Images are `(planes, fields, H, W)`; those with no planes are zero, and
those with a single pixel are constant.
"""

from torchpd._backends.cpu.arrays import Array
from torchpd._backends.cpu.simd import (
    LANES,
    called,
    if_less,
    inlined,
    lane_numbers,
    load,
    load_some,
    store,
    store_some,
)
from torchpd._backends.tv.cpu.rows import start_of

Box = tuple[int, int, int, int]  # top, bottom, left, right


@inlined
def padded_width(tile: Array) -> int:
    return (tile[4] - tile[3] + LANES - 1) // LANES * LANES


@called
def gather(images: Array, work: Array, field: int, tile: Array, box: Box) -> None:
    """Copy the `box` of `images` into the tile from `field` on, and zero the rest of the fields."""
    top, bottom, left, right = box
    lanes, (_, fields, height, width) = lane_numbers(work), images.shape
    for row in range(tile[1], tile[2]):
        for k in range(fields):
            line = ((tile[0] * fields + k) * height + row) * width
            at = start_of(work, row - tile[1], field + k) - tile[3]
            for column in range(tile[3], tile[4], LANES):
                if not (len(images) and top <= row < bottom):
                    value = lanes * 0
                elif height * width == 1:
                    value = lanes * 0 + images[tile[0], k, 0, 0]
                elif column + LANES <= right:
                    value = load(images, line + column)
                else:
                    value = load_some(images, line + column, right - column)
                if column < left or column + LANES > right:
                    value = if_less(
                        lanes, left - column, 0, if_less(lanes, right - column, value, 0)
                    )
                store(work, at + column, value)


@called
def scatter(work: Array, field: int, tile: Array, box: Box, images: Array, add: bool) -> None:
    """Write or add the `box` of the tile to `images`."""
    top, bottom, left, right = box
    _, fields, height, width = images.shape
    for row in range(top, bottom):
        for k in range(fields):
            line = ((tile[0] * fields + k) * height + row) * width
            at = start_of(work, row - tile[1], field + k) - tile[3]
            for column in range(left, right, LANES):
                value, to, count = load(work, at + column), line + column, right - column
                if count >= LANES:
                    store(images, to, value + load(images, to) if add else value)
                else:  # the other lanes belong to another thread
                    value = value + load_some(images, to, count) if add else value
                    store_some(images, to, count, value)


@called
def clear_edges(work: Array, field: int, tile: Array) -> None:
    """Zero the entries of a dual, from `field` on, that have no difference inside the tile."""
    height, width = tile[2] - tile[1], tile[4] - tile[3]
    for j in range(0, width, LANES):
        store(work, start_of(work, height - 1, field) + j, lane_numbers(work) * 0)
    for row in range(height):
        work[row, field + 1, width - 1] = 0


@called
def clear_margins(work: Array, tile: Array) -> None:
    """Zero what a difference reads beside the pixels of each field."""
    for row in range(len(work)):
        for field in range(work.shape[1]):
            work[row, field, padded_width(tile)] = work[row, field, -1] = 0


@called
def clear(array: Array) -> None:
    for at in range(0, array.size, LANES):
        store(array, at, lane_numbers(array) * 0)
