"""One pass over a file before it is restored, for its range and the noise in each channel."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchpd.layers.noise._levels import robust_noise
from torchpd.training._io.images import check_finite
from torchpd.training._io.pixels import ALL, Array
from torchpd.training._io.raster import Raster, Say
from torchpd.training._io.values import Extent, Range, markers

SAMPLED_PLANES = 16  # tuned: of each channel; enough for a steady median
TILE, SMALL_TILE = 512, 16  # tuned sides: one bounds memory, and one fits between blank areas
MOSTLY = 0.1  # tuned: a plane with this fraction of its pixels at one extreme is partly blank


def no_data_in(raster: Raster, values: Array) -> Array:
    """Which of these `values` of `raster` are not finite, are its padding, or mark no data."""
    missing: Array = ~np.isfinite(values)
    if raster.no_data is not None and values.dtype.kind != "c":
        low, high = map(np.float64, raster.no_data)
        missing |= (low <= values) & (values <= high)
    marked = markers(values)
    return missing if marked is None else missing | marked


def extent_of(raster: Raster, may_lack: bool) -> Extent:
    """Of all but the alpha. Every pixel is read, so damage shows before any work is done."""
    planes = raster.arranged("SYX")

    def blocks() -> Iterator[Array]:
        for block in planes.pixels.parts(2 + ("S" in planes.axes)):
            if not may_lack:
                check_finite(raster, block, "; `task` inpaint fills them in")
            values = block[:-1] if raster.alpha else block
            # A short integer's range is that of its sensor, which float32 resolves in any case.
            is_short = raster.dtype.kind in "biu" and raster.dtype.itemsize <= 2
            yield values if is_short else values[~no_data_in(raster, values)]

    return Extent.of(blocks())


def noise_of(raster: Raster, span: Range) -> Tensor:
    """The level `(C, S)` of each channel and colour, as a part of `span`, from a few planes."""
    planes = raster.arranged("CSYX")
    stack = planes.shape[: -2 - ("C" in planes.axes) - ("S" in planes.axes)]
    count = int(np.prod(stack))
    chosen = np.unique(np.linspace(0, count - 1, SAMPLED_PLANES).round().astype(int))
    levels = torch.zeros(raster.size("C"), raster.size("S"))
    for channel, sample in np.ndindex(levels.shape):
        own = [at for axis, at in (("C", channel), ("S", sample)) if axis in planes.axes]
        indices = ((*map(int, np.unravel_index(n, stack)), *own, ALL, ALL) for n in chosen)
        some = (normalised(raster, planes.pixels.read(index), span)[0] for index in indices)
        found = torch.cat([_levels(plane) for plane in some])
        levels[channel, sample] = found.median() if len(found) else 0
    return levels


def normalised(raster: Raster, values: Array, span: Range) -> tuple[Tensor, Tensor]:
    """`values` as parts of `span` with zeros where there is no data, and where that is."""
    missing = no_data_in(raster, values)
    with np.errstate(over="ignore"):  # a marker may be the largest number of its type
        y = torch.from_numpy(span.normalised(values))
    return y.masked_fill_(torch.from_numpy(missing), 0), torch.from_numpy(missing)


def without_false_alpha(raster: Raster, say: Say) -> Raster:
    """By default, tifffile marks any stack of four planes as red, green, blue and alpha."""
    layout, is_planar = raster.metadata.tiff, raster.axes.endswith("SYX")
    if not (raster.alpha and raster.colours == "RGB" and is_planar and layout is not None):
        return raster
    levels = noise_of(raster, Range(0, 1))[0]
    if not (layout.kind == "shaped" and levels[-1] > levels[:-1].min() / 4):
        return raster
    say(
        f"{raster.path}: its fourth plane is marked as alpha, but is noisy, so it is restored "
        f"too; `axes` {raster.axes} leaves it"
    )
    return raster.replace(alpha=False)


def _levels(plane: Tensor) -> Tensor:
    """The noise in each tile. A blank background has none, and would hide that of the rest."""
    y = plane.real
    commonest = max((y.min(), y.max(), y.new_zeros(())), key=lambda value: int((y == value).sum()))
    if (y == commonest).sum() > MOSTLY * y.numel() and min(y.shape) >= SMALL_TILE:
        tiles = y.unfold(0, SMALL_TILE, SMALL_TILE).unfold(1, SMALL_TILE, SMALL_TILE).flatten(0, 1)
        full = tiles[(tiles == commonest).flatten(1).float().mean(1) < MOSTLY]
        if len(full):
            return robust_noise(full[:, None]).median()[None]
    parts = (part for rows in y.split(TILE) for part in rows.split(TILE, 1))
    levels = torch.cat([robust_noise(part[None, None]) for part in parts])
    return levels[levels > 0]
