"""Images as tensors, to and from files."""

import os
import warnings
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
import torch
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor

from torchpd._core.checks import check_tensor
from torchpd._core.files import atomically
from torchpd.training._decode import decode

DEPTHS = {8: np.uint8, 16: np.uint16, 32: np.float32}
LUMA = (0.299, 0.587, 0.114)


def read_image(path: str | os.PathLike[str]) -> Tensor:
    """A grey or RGB image as float32 `(C, H, W)` in [0, 1], upright and without its alpha.

    The content decides the format, not the name. A floating-point file is clipped, with a warning.
    """
    image = to_tensor(decode(Path(path)).pixels)
    if image.min() < 0 or image.max() > 1:
        span = f"{image.min():g} to {image.max():g}"
        warnings.warn(f"{path} has values from {span}, which are clipped to [0, 1]", stacklevel=2)
    return image.clamp_(0, 1)


def write_image(path: str | os.PathLike[str], image: Tensor, depth: int = 8) -> None:
    """Write `(1 or 3, H, W)` in [0, 1], atomically. PNG holds 16 bits, and TIFF 32 (floats) too."""
    check_tensor("image", image, "(1 or 3, H, W)", (3,))
    if len(image) not in (1, 3) or depth not in DEPTHS:
        raise ValueError(f"need 1 or 3 channels and depth 8, 16 or 32, got {len(image)}, {depth}")
    encode(Path(path), to_pixels(image, np.dtype(DEPTHS[depth])))


def colour_channels(pixels: NDArray[Any]) -> int:
    return 1 if pixels.shape[2] < 3 else 3


def to_tensor(pixels: NDArray[Any]) -> Tensor:
    planes = pixels[..., : colour_channels(pixels)].transpose(2, 0, 1)
    image = torch.from_numpy(planes.astype(np.float32, order="C"))
    return image if pixels.dtype.kind == "f" else image.div_(np.iinfo(pixels.dtype).max)


def to_pixels(image: Tensor, dtype: np.dtype[Any]) -> NDArray[Any]:
    image = image.detach().cpu().float().permute(1, 2, 0)
    if dtype.kind == "f":
        return image.numpy().astype(dtype)
    # In float32, the top of a 32-bit range would round up and wrap.
    image = image.double() if dtype.itemsize > 2 else image
    scaled = image.clamp(-1 if dtype.kind == "i" else 0, 1).mul_(np.iinfo(dtype).max)
    return scaled.round_().numpy().astype(dtype)


def with_channels(image: Tensor, channels: int) -> Tensor:
    if len(image) == 3 and channels == 1:
        return torch.einsum("c,chw->hw", image.new_tensor(LUMA), image)[None]
    return image.expand(channels, -1, -1)


def check_holds(path: Path, dtype: np.dtype[Any]) -> None:
    """Whether the format that `path` names can hold pixels of `dtype`."""
    suffixes = [".tif", ".tiff"] + [".png"] * (dtype in (np.uint8, np.uint16))
    suffixes += [".jpg", ".jpeg", ".bmp", ".webp"] * (dtype == np.uint8)
    if path.suffix.lower() not in suffixes:
        raise ValueError(
            f"{path} cannot hold {dtype} pixels; end its name in {', '.join(suffixes)}"
        )


def encode(path: Path, pixels: NDArray[Any], profile: bytes | None = None) -> None:
    check_holds(path, pixels.dtype)
    suffix, colours = path.suffix.lower(), colour_channels(pixels)
    alpha = pixels.shape[2] > colours
    if alpha and suffix in (".jpg", ".jpeg", ".bmp"):
        raise ValueError(f"{path} cannot hold the image's alpha; end its name in .png or .tif")
    pixels = np.ascontiguousarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
    with atomically(path) as file:
        if suffix in (".tif", ".tiff"):
            kind, extra = "rgb" if colours == 3 else "minisblack", ["unassalpha"] if alpha else None
            tifffile.imwrite(file, pixels, photometric=kind, extrasamples=extra)
        elif pixels.dtype == np.uint16:
            file.write(imagecodecs.png_encode(pixels))
        else:
            kind = Image.registered_extensions()[suffix]
            Image.fromarray(pixels).save(file, kind, quality=95, lossless=True, icc_profile=profile)
