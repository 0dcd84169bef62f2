"""Line sums, their transpose, and filtered back-projection's smearing, 16 samples at a time.

The arrays are contiguous and laid out as in `operators/_line_sums.py`. The image is taken in bands
of a few lines, which stay in the cache while every ray crosses them.
"""

import torch.nn.functional as F
from llvmlite import ir
from numba.core import types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic
from torch import Tensor

from torchpd._backends.cpu.arrays import Array, arrays
from torchpd._backends.cpu.simd import (
    LANES,
    Intrinsic,
    Values,
    Vector,
    _lowering,
    _shuffle,
    if_less,
    inlined,
    kernel,
    lane_numbers,
    load,
    store,
)
from torchpd._backends.cpu.threads import in_parallel, worthwhile_threads
from torchpd.operators._line_sums import MARGIN, PROJECT, SMEAR, folded, unfolded

BAND = 16  # tuned: the lines of a band
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)


def ray_sums(value: Tensor, rays: Tensor, views: Tensor, size: list[int], job: int) -> Tensor:
    if job == SMEAR:
        return _smeared(F.pad(value, (MARGIN, MARGIN)), views, *size)
    planes, count = value.shape[:2].numel(), rays.shape[2:].numel()
    side = max(value.shape[2:] if job == PROJECT else size)
    extra = -count % LANES
    (table,) = arrays(F.pad(rays.flatten(2), (0, extra)))
    threads = worthwhile_threads(planes * count * side)
    if job == PROJECT:
        totals = value.new_zeros(planes, count + extra)
        lines, sums = arrays(unfolded(value).flatten(0, 1), totals)
        in_parallel(
            lambda _, part: project(lines, table, sums, part.start, part.stop),
            (count + extra) // LANES,
            threads,
        )
        return totals[:, :count].reshape(*value.shape[:2], *size).contiguous()
    result = value.new_empty(*value.shape[:2], side, 2 * (side + 2 * MARGIN))
    scratch = value.new_zeros(threads, BAND, result.shape[3], 2)
    padded = F.pad(value.reshape(planes, count), (0, extra))
    sums, lines, pairs = arrays(padded, result.flatten(0, 1), scratch)
    in_parallel(
        lambda i, part: spread(sums, table, lines, pairs[i], part.start, part.stop),
        planes * -(-side // BAND),
        threads,
    )
    return folded(result, *size)


def _smeared(lines: Tensor, views: Tensor, height: int, width: int) -> Tensor:
    result = lines.new_zeros(*lines.shape[:2], height, width + -width % LANES)
    operands = arrays(lines.flatten(0, 1), views, result.flatten(0, 1))
    in_parallel(
        lambda _, part: smear(*operands, width, part.start, part.stop),
        height,
        worthwhile_threads(result.numel() * views.shape[1]),
    )
    return result[..., :width].contiguous()


@intrinsic
def _whole_part(_: object, a: types.Type) -> Intrinsic:
    def emit(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        return builder.sitofp(builder.fptosi(value, _INTEGERS), value.type)

    return a(a), _lowering(emit)


@intrinsic
def _any_less(_: object, a: types.Type, b: types.Type) -> Intrinsic:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        bits = builder.bitcast(builder.fcmp_ordered("<", *arguments), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(a, b), generate


def _pair_addresses(
    context: BaseContext,
    builder: ir.IRBuilder,
    signature: Signature,
    arguments: Values,
    stride: int,
) -> list[ir.Value]:
    """For the arguments `(array, first, index)`, each lane's pair at `first + stride·index`."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    line, index = builder.gep(data, [arguments[1]]), builder.fptosi(arguments[2], _INTEGERS)
    pair = ir.VectorType(arguments[2].type.element, 2).as_pointer()
    # Two lanes leave the vector in one move.
    twins = builder.bitcast(index, ir.VectorType(ir.IntType(64), LANES // 2))
    offsets = []
    for k in range(LANES // 2):
        twin = builder.extract_element(twins, ir.IntType(32)(k))
        offsets += [builder.and_(twin, twin.type(0xFFFFFFFF)), builder.lshr(twin, twin.type(32))]
    return [
        builder.bitcast(builder.gep(line, [builder.mul(offset, offset.type(stride))]), pair)
        for offset in offsets
    ]


@intrinsic
def _neighbours(_: object, array: types.Type, first: types.Type, index: types.Type) -> Intrinsic:
    """The entries at `first + index` and after it. A load of two beats AVX2's gather."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        addresses = _pair_addresses(context, builder, signature, arguments, stride=1)
        word = ir.DoubleType() if array.dtype.bitwidth == 32 else ir.IntType(128)
        pairs = ir.Constant(ir.VectorType(word, LANES), None)
        for lane, address in enumerate(addresses):
            pair = builder.load(builder.bitcast(address, word.as_pointer()), align=4)
            pairs = builder.insert_element(pairs, pair, ir.IntType(32)(lane))
        entries = builder.bitcast(pairs, ir.VectorType(arguments[2].type.element, 2 * LANES))
        sides = [_shuffle(builder, entries, entries, range(k, 2 * LANES, 2)) for k in (0, 1)]
        return context.make_tuple(builder, signature.return_type, sides)

    return types.UniTuple(Vector(array.dtype), 2)(array, types.intp, index), generate


@intrinsic
def _add_pairs(
    _: object,
    array: types.Type,
    first: types.Type,
    index: types.Type,
    before: types.Type,
    after: types.Type,
) -> Intrinsic:
    """Adds to the entries at `first + 2·index` and after it, one lane after another."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        addresses = _pair_addresses(context, builder, signature, arguments, stride=2)
        for lane, address in enumerate(addresses):
            order = ir.Constant(ir.VectorType(ir.IntType(32), 2), [lane, LANES + lane])
            pair = builder.shuffle_vector(*arguments[3:], order)
            builder.store(builder.fadd(builder.load(address, align=4), pair), address, align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, index, before, after), generate


@inlined
def _located(position: Vector, length: int) -> tuple[Vector, Vector]:
    """As in `_line_sums.py`, for a `position` that counts the margin. A NaN goes to the margin."""
    position = if_less(0, position, position, 0)
    position = if_less(position, length + MARGIN, position, length + MARGIN)
    whole = _whole_part(position)
    return whole, position - whole


@inlined
def _rays(rays: Array, at: int, side: int) -> tuple[Vector, Vector, Vector]:
    """The start and slope of 16 rays, and where their half of a line begins."""
    count = rays.shape[1]
    half = load(rays, 2 * count + at) * (side + 2 * MARGIN)
    return load(rays, at) + MARGIN, load(rays, count + at), half


@inlined
def _meets(start: Vector, slope: Vector, top: int, side: int) -> bool:
    """Whether any of the rays may read a pixel of the band from `top`."""
    offset = start + slope * (top + BAND / 2) - (MARGIN + (side - 1) / 2)
    reach = (slope * slope + 1) * (BAND / 4) + (side + 1) / 2  # since 2|slope| ≤ slope² + 1
    return _any_less(offset * offset, reach * reach)


@kernel
def project(lines: Array, rays: Array, sums: Array, first: int, last: int) -> None:
    """Adds to `sums` `(P, N)`, for the vectors of `rays` `(G, 3, N)` from `first` to `last`."""
    planes, side, width = lines.shape
    for plane in range(planes):
        image, table, totals = lines[plane], rays[plane * len(rays) // planes], sums[plane]
        for top in range(0, side, BAND):
            for at in range(first * LANES, last * LANES, LANES):
                start, slope, half = _rays(table, at, side)
                if not _meets(start, slope, top, side):
                    continue
                total = start - start
                for row in range(top, min(top + BAND, side)):
                    whole, share = _located(start + slope * row, side)
                    before, after = _neighbours(image, row * width, whole + half)
                    total = total + (before + share * (after - before))
                store(totals, at, load(totals, at) + total)


@kernel
def spread(sums: Array, rays: Array, lines: Array, pairs: Array, first: int, last: int) -> None:
    """Fills the bands of `lines` from `first` to `last`, counted through all planes.

    `pairs` `(BAND, width, 2)` keeps apart what an entry and the next receive. Overlapping pairs
    would make each load wait for the store before it.
    """
    planes, side, width = lines.shape
    bands = -(-side // BAND)
    for band in range(first, last):
        plane, top = band // bands, band % bands * BAND
        table, totals = rays[plane * len(rays) // planes], sums[plane]
        rows = min(BAND, side - top)
        for at in range(0, len(totals), LANES):
            start, slope, half = _rays(table, at, side)
            if not _meets(start, slope, top, side):
                continue
            value = load(totals, at)
            for row in range(rows):
                whole, share = _located(start + slope * (top + row), side)
                after = value * share
                _add_pairs(pairs, 2 * row * width, whole + half, value - after, after)
        for row in range(rows):
            for column in range(1, width):
                lines[plane, top + row, column] = pairs[row, column, 0] + pairs[row, column - 1, 1]
            for column in range(width):
                pairs[row, column, 0] = pairs[row, column, 1] = 0


@kernel
def smear(lines: Array, views: Array, images: Array, width: int, first: int, last: int) -> None:
    """Adds to the rows of `images` from `first` to `last`. They are `width` long, then padding."""
    planes, count, length = lines.shape
    height, stride = images.shape[1:]
    for plane in range(planes):
        sinogram, table, image = lines[plane], views[plane * len(views) // planes], images[plane]
        for top in range(first, last, BAND):
            for view in range(count):
                a, b, c, d, centre = table[view]
                for row in range(top, min(top + BAND, last)):
                    down = row - (height - 1) / 2
                    for column in range(0, width, LANES):
                        across = lane_numbers(image) + (column - (width - 1) / 2)
                        zoom = 1 / (c * across + (1 + d * down))
                        shadow = (a * across + b * down) * zoom + (centre + MARGIN)
                        whole, share = _located(shadow, length - 2 * MARGIN)
                        before, after = _neighbours(sinogram, view * length, whole)
                        value, at = before + share * (after - before), row * stride + column
                        store(image, at, load(image, at) + value * (zoom * zoom))
