"""Images as tensors, to and from files."""

import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._core.checks import check_tensor
from torchpd.operators import FFT
from torchpd.training._io import axes, writing
from torchpd.training._io.errors import Refusal
from torchpd.training._io.opening import Source, opened
from torchpd.training._io.pixels import Array, in_memory
from torchpd.training._io.raster import PICTURE_FORMATS, Raster
from torchpd.training._io.values import Extent, Range, full_range, rgb_of_inks

DEPTHS = {8: np.uint8, 16: np.uint16, 32: np.float32}
LUMA = (0.299, 0.587, 0.114)  # cited: ITU-R BT.601


def read_image(path: str | os.PathLike[str]) -> Tensor:
    """A grey or RGB image as float32 `(C, H, W)` in [0, 1], upright and without its alpha.

    The content decides the format, not the name. A picture is scaled as a viewer would show it,
    and one of floats is clipped, with a warning. DICOM, NIfTI and arrays are scaled from the range
    that their values suggest. Of a stack it gives the first image, with a warning.

    Args:
        path: A file in any format that the command reads. `FILE:NAME` picks one of its arrays.
    """
    with opened(Source.named(Path(path)), wants_images=True) as raster:
        raster = axes.named(raster, None, lambda _: None)
        if (count := raster.count(but="YXSN")) > 1:
            warnings.warn(f"{path} holds {count} images, and this is the first", stacklevel=2)
        values = next(images_in(raster))
    span = stated_range(raster) or Extent.of([values]).likely_range(values.dtype)
    if raster.format in PICTURE_FORMATS and raster.white is None:
        span = full_range(raster.dtype)
    if (table := raster.metadata.table) is not None and len(values) == 1:
        values, span = table[:, values[0]], full_range(table.dtype)
    image = torch.from_numpy(span.normalised(values))
    if image.min() < 0 or image.max() > 1:
        found = Range(float(values.min()), float(values.max()))
        warnings.warn(f"{path} has values from {found}, which are clipped to {span}", stacklevel=2)
    return 1 - image.clamp_(0, 1) if raster.inverted else image.clamp_(0, 1)


def write_image(path: str | os.PathLike[str], image: Tensor, depth: int = 8) -> None:
    """Write an image. The file gets its name only once it is complete.

    Args:
        path: Where to write. Its suffix picks the format.
        image: `(1 or 3, H, W)`, with black at 0 and white at 1.
        depth: Bits for each value: 8, 16 (PNG and TIFF), or 32 for floats (TIFF).
    """
    check_tensor("image", image, "(1 or 3, H, W)", (3,))
    if len(image) not in (1, 3) or depth not in DEPTHS:
        raise ValueError(f"need 1 or 3 channels and depth 8, 16 or 32, got {len(image)}, {depth}")
    span = full_range(np.dtype(DEPTHS[depth]))
    values = image.detach().cpu().float().permute(1, 2, 0).squeeze(2).numpy()
    pixels = in_memory(span.restored(values, DEPTHS[depth]))
    colours = "RGB" if len(image) == 3 else None
    raster = Raster(Path(path), "TIFF", pixels, "YXS"[: values.ndim], colours)
    writing.write(Path(path), raster, span, lambda _: None)


def stated_range(raster: Raster) -> Range | None:
    """The range, if the file leaves no doubt of it."""
    if raster.white is not None:
        return Range(0, raster.white)
    return full_range(raster.dtype) if raster.dtype == np.uint8 else None


def check_finite(raster: Raster, values: Array, hint: str = "") -> None:
    if values.dtype.kind in "fc" and not np.isfinite(values).all():
        raise Refusal(f"{raster.path} has pixels that are NaN or infinite{hint}")


def images_in(raster: Raster) -> Iterator[Array]:
    """Each grey or RGB image `(C, H, W)` in the file's own units. A complex one gives its size."""
    raster = raster.as_complex().arranged("NSYX")
    for block in raster.pixels.parts(2 + ("S" in raster.axes or "N" in raster.axes)):
        block = block.reshape(-1, *block.shape[-2:])
        block = np.nan_to_num(block, posinf=0, neginf=0) if raster.may_lack else block
        check_finite(raster, block)
        if raster.scan is not None:
            block = FFT().adjoint(torch.tensor(block)).norm(dim=0, keepdim=True).numpy()
        if raster.colours == "CMYK":
            inks = np.moveaxis(block, 0, -1)
            block = np.moveaxis(rgb_of_inks(inks, full_range(block.dtype).high), -1, 0)
        block = np.abs(block) if block.dtype.kind == "c" else block
        first = 3 if raster.colours else 1
        yield block[:first]
        yield from block[first : len(block) - raster.alpha, None]


def with_channels(image: Tensor, channels: int) -> Tensor:
    if len(image) == 3 and channels == 1:
        return torch.einsum("c,chw->hw", image.new_tensor(LUMA), image)[None]
    return image.expand(channels, -1, -1)


def centre_crop(image: Tensor, side: int) -> Tensor:
    top, left = (max(0, n - side) // 2 for n in image.shape[-2:])
    return image[..., top : top + side, left : left + side]


def resized(image: Tensor, size: Sequence[int]) -> Tensor:
    """Bicubic, and so it may overshoot."""
    if image.shape[1:] == tuple(size):
        return image
    return F.interpolate(image[None], tuple(size), mode="bicubic", antialias=True)[0]
