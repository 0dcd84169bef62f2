"""The files that come with measurements: kernels, masks and coil maps, in their own units."""

import itertools
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchpd.training._io.errors import Refusal
from torchpd.training._io.images import LUMA, check_finite, images_in
from torchpd.training._io.opening import Source, opened
from torchpd.training._io.pixels import ALL, Array, Index, Pixels, Shape, in_memory
from torchpd.training._io.raster import Raster
from torchpd.training._io.values import full_range


def open_companion(path: Path, limit: int, resources: ExitStack) -> Raster:
    """`dataset` is for the input, so only `FILE:NAME` picks one of this file's arrays."""
    try:
        return resources.enter_context(opened(Source.named(path), limit))
    except Refusal as error:
        raise Refusal(str(error).replace("with `dataset` NAME or ", "")) from None


def read_kernel(path: Path, limit: int) -> Tensor:
    """A kernel `(H, W)` or `(Z, H, W)`, scaled to sum to 1."""
    with ExitStack() as resources:
        raster = _in_grey(open_companion(path, limit, resources))
        values = (raster.arranged("YX") if raster.axes else raster).pixels.whole()
    check_finite(raster, values)
    if values.ndim == 3 and raster.format == "MATLAB":
        values = np.moveaxis(values, 2, 0)
    values = values.squeeze() if values.ndim > 2 else values
    if values.ndim not in (2, 3):
        raise Refusal(
            f"the kernel in {path} has shape {raster.shape}; it must be (H, W), such as (1, W) for "
            "a blur along the rows, or (Z, H, W) with `volume`"
        )
    if values.dtype.kind == "c" or values.sum(dtype=float) <= 0:
        raise Refusal(f"the kernel in {path} must be real, with a positive sum")
    return torch.from_numpy((values / values.sum(dtype=float)).astype(np.float32, order="C"))


def mask_for(data: Raster, mask: Raster) -> Raster:
    """`mask`, true where measured, with the shape and axes of `data`."""
    spread = _spread(_in_grey(mask), data, "mask", needs="")
    return spread.replace(pixels=spread.pixels.mapped(lambda v: (v != 0) & (v == v), bool))


def coils_for(data: Raster, coils: Raster) -> Raster:
    """Complex `coils`, with the shape and axes of `data`."""
    if coils.dtype.kind != "c" and coils.shape[-1:] == (2,) and len(coils.shape) > 3:
        coils = coils.replace(axes="Q" * (len(coils.shape) - 1) + "R").as_complex()
    return _spread(coils.replace(axes=""), data, "coil maps", needs="NYX")


def _in_grey(raster: Raster) -> Raster:
    """A picture as it shows, with no colours or alpha. Anything else stays as it is."""
    if "S" not in raster.axes or raster.count(but="YXS") != 1:
        white = raster.white or full_range(raster.dtype).high
        pixels = raster.pixels.mapped(lambda values: white - values, float)
        return raster.replace(pixels=pixels) if raster.inverted else raster
    image = next(images_in(raster))
    grey = np.tensordot(LUMA, image, 1) if len(image) == 3 else image[0]
    return raster.replace(pixels=in_memory(grey), axes="YX")


def _spread(part: Raster, data: Raster, name: str, needs: str) -> Raster:
    """`part`, repeated along the axes of `data` that it lacks."""
    long = [axis for axis, size in enumerate(part.shape) if size > 1]
    places = _places(part, long, data, needs)
    if places is None:
        raise Refusal(
            f"the {name} in {part.path} has shape {part.shape}, which does not fit the "
            f"{data.shape} of {data.path}, whose axes are {data.axes}"
        )
    order = sorted(range(len(long)), key=places.__getitem__)
    short = [axis for axis in range(len(part.shape)) if axis not in long]
    pixels = part.pixels.transposed([long[n] for n in order] + short)

    def read(index: Index) -> Array:
        block = pixels.read((*(index[axis] for axis in sorted(places)), *(0,) * len(short)))
        kept = [axis for axis, entry in enumerate(index) if entry == ALL]
        block = np.reshape(block, [data.shape[axis] if axis in places else 1 for axis in kept])
        return np.broadcast_to(block, [data.shape[axis] for axis in kept])

    return data.replace(path=part.path, pixels=Pixels(data.shape, part.dtype, read))


def _places(part: Raster, long: list[int], data: Raster, needs: str) -> Shape | None:
    """The axis of `data` that each of the `long` axes of `part` runs along."""
    sizes = [part.shape[axis] for axis in long]
    rows, columns = data.axes.index("Y"), data.axes.index("X")

    def fits(places: Shape) -> bool:
        letters = {data.axes[axis] for axis in places}
        needed = {axis for axis in needs or "YX"[: 2 * (len(places) > 1)] if data.size(axis) > 1}
        return [data.shape[axis] for axis in places] == sizes and needed <= letters

    def doubt(places: Shape) -> tuple[int, ...]:
        """Prefer axes of the same name, then the same order, then those that broadcasting takes."""
        own = part.axes or "YX".rjust(len(part.shape), "?")[-len(part.shape) :]
        if not part.axes and len(part.shape) == len(data.shape) and len(places) > 1:
            own = data.axes
        renamed = sum(own[a] != data.axes[p] for a, p in zip(long, places, strict=True))
        return renamed, places != tuple(sorted(places)), -sum(places)

    def keeps_sides(places: Shape) -> bool:
        """An image that fits only when transposed is more likely a mistake."""
        is_turned = {rows, columns} <= set(places) and places.index(rows) > places.index(columns)
        return is_turned == (rows > columns) or len(places) < 2

    choices = itertools.permutations(range(len(data.shape)), len(long))
    return min((p for p in choices if fits(p) and keeps_sides(p)), key=doubt, default=None)
