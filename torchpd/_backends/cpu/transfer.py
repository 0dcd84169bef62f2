"""Moves pixels between whole images and the chunks of a tile.

A tile is `(plane, top, bottom, left, right)` with its halo, and then the same four bounds for the
core that it answers for. Images are `(planes, fields, H, W)`; those with no planes are zero, and
those with a single pixel are constant. `place` is a chunk's size and the first field's offset.
"""

from typing import Any

from torchpd._backends.cpu.rows import Array
from torchpd._backends.cpu.simd import LANES, if_less, inlined, kernel, lane_numbers, load, store


@inlined
def chunks(tile: Array) -> int:
    return (tile[4] - tile[3] + LANES - 1) // LANES


@kernel
def gather(images: Array, work: Array, place: Any, tile: Array, box: Any) -> None:
    """Copy the `box` of `images` into the tile, and zero the rest of those fields."""
    top, bottom, left, right = box
    lanes, (_, fields, height, width) = lane_numbers(work), images.shape
    for row in range(tile[1], tile[2]):
        for k in range(fields):
            line = ((tile[0] * fields + k) * height + row) * width
            for j in range(chunks(tile)):
                at = ((row - tile[1]) * chunks(tile) + j) * place[0] + place[1] + k * LANES
                column, value = tile[3] + j * LANES, lanes * 0
                if len(images) and top <= row < bottom:
                    if height * width == 1:
                        value = value + images[tile[0], k, 0, 0]
                    elif line + column + LANES <= images.size:
                        value = load(images, line + column)
                    else:
                        for i in range(min(LANES, width - column)):
                            value = if_less(lanes, i, value, images[tile[0], k, row, column + i])
                value = if_less(lanes, right - column, if_less(lanes, left - column, 0, value), 0)
                store(work, at, value)


@kernel
def scatter(work: Array, place: Any, tile: Array, box: Any, images: Array, add: bool) -> None:
    """Write or add the `box` of the tile to `images`."""
    top, bottom, left, right = box
    _, fields, height, width = images.shape
    for row in range(top, bottom):
        for k in range(fields):
            line = ((tile[0] * fields + k) * height + row) * width
            for j in range((left - tile[3]) // LANES, (right - tile[3] + LANES - 1) // LANES):
                at = ((row - tile[1]) * chunks(tile) + j) * place[0] + place[1] + k * LANES
                column = tile[3] + j * LANES
                if left <= column and column + LANES <= right:
                    value = load(work, at)
                    store(
                        images, line + column, value + load(images, line + column) if add else value
                    )
                    continue
                # The other lanes belong to another thread.
                for i in range(max(left, column), min(right, column + LANES)):
                    earlier = images[tile[0], k, row, i] if add else work.dtype.type(0)
                    images[tile[0], k, row, i] = earlier + work[at + i - column]


@kernel
def clear_edges(work: Array, place: Any, tile: Array) -> None:
    """Zero the entries of a dual field that have no difference inside the tile."""
    height, last = tile[2] - tile[1], tile[4] - tile[3] - 1
    for j in range(chunks(tile)):
        store(work, ((height - 1) * chunks(tile) + j) * place[0] + place[1], lane_numbers(work) * 0)
    for row in range(height):
        work[(row * chunks(tile) + last // LANES) * place[0] + place[1] + LANES + last % LANES] = 0
