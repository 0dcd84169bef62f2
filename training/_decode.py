"""Decodes image files by their content, at their own bit depth and the right way up."""

import logging
import threading
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import ExifTags, Image, UnidentifiedImageError

PIXEL_LIMIT = 500_000_000  # pixel-shift cameras reach 400 million
FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "WEBP", "GIF", "PPM")
SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".webp", ".gif", ".pgm", ".ppm")
TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_pillow_limit = threading.Lock()
# libpng says this of every interlaced file, and then reads it correctly.
logging.getLogger("imagecodecs").addFilter(lambda record: "Interlace" not in record.getMessage())


class NotAnImage(ValueError):
    """A file that neither its name nor its content declares to be an image."""


class _TooLarge(Exception):
    pass


@dataclass
class Decoded:
    """`pixels` is `(H, W, C)`: grey or RGB, then alpha if there is any."""

    pixels: NDArray[Any]
    is_tiff: bool = False
    profile: bytes | None = None


def decode(path: Path) -> Decoded:
    if not path.is_file():
        raise FileNotFoundError(f"there is no image file at {path}")
    with path.open("rb") as file:
        header = file.read(32)
    try:
        # Pillow's own limit is a global, and lower than what cameras make.
        with _pillow_limit, warnings.catch_warnings(action="ignore"):
            limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
            try:
                decoded = _tiff(path) if header[:4] in TIFF_SIGNATURES else _other(path, header)
            finally:
                Image.MAX_IMAGE_PIXELS = limit
    except _TooLarge as error:
        raise ValueError(f"{path} has {error} pixels, over the limit of {PIXEL_LIMIT:,}") from None
    except UnidentifiedImageError:
        kind = ValueError if path.suffix.lower() in SUFFIXES else NotAnImage
        raise kind(f"{path} is not a readable image ({', '.join(FORMATS)})") from None
    except Exception as error:  # each codec has its own
        raise ValueError(f"{path} is truncated or damaged, and cannot be read: {error}") from None
    if decoded.pixels.dtype.kind == "f" and not np.isfinite(decoded.pixels).all():
        raise ValueError(f"{path} has pixels that are NaN or infinite")
    return decoded


def _check_size(width: int, height: int) -> None:
    if width * height > PIXEL_LIMIT:
        raise _TooLarge(f"{width} × {height}")


def _other(path: Path, header: bytes) -> Decoded:
    with Image.open(path, formats=FORMATS) as image:
        _check_size(*image.size)
        image.verify()  # decoding alone skips a PNG's checksums
    with Image.open(path, formats=FORMATS) as image:
        image.load()
        profile = None if image.mode == "CMYK" else image.info.get("icc_profile")
        if image.format == "PNG" and header[24] == 16 and header[25] != 0:
            pixels = imagecodecs.png_decode(path.read_bytes())  # Pillow would keep only 8 bits
        elif image.mode.startswith("I"):
            pixels = np.asarray(image).astype(np.uint16)
        elif image.mode == "F":
            pixels = np.asarray(image)
        else:
            mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
            pixels = np.asarray(image.convert(mode + "A" * image.has_transparency_data))
        # Pillow has already turned a TIFF.
        turn = 1 if image.format == "TIFF" else image.getexif().get(ExifTags.Base.Orientation, 1)
    return Decoded(_upright(np.atleast_3d(pixels), turn), header[:4] in TIFF_SIGNATURES, profile)


def _tiff(path: Path) -> Decoded:
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        _check_size(page.imagewidth, page.imagelength * page.imagedepth)
        direct = page.photometric in (tifffile.PHOTOMETRIC.MINISBLACK, tifffile.PHOTOMETRIC.RGB)
        if not direct or page.bitspersample < 8:
            return _other(path, TIFF_SIGNATURES[0])
        if page.samplesperpixel > 4 or page.imagedepth > 1:
            raise ValueError(f"it has shape {page.shape}, which is neither grey nor colour")
        pixels = page.asarray()
        pixels = np.moveaxis(pixels, page.axes.index("S"), -1) if "S" in page.axes else pixels
        if pixels.dtype == np.uint16 and page.bitspersample < 16:
            pixels = np.rint(pixels * (65535 / (2**page.bitspersample - 1))).astype(np.uint16)
        return Decoded(_upright(np.atleast_3d(pixels), page.tags.valueof(274, 1)), True)


def _upright(pixels: NDArray[Any], orientation: Any) -> NDArray[Any]:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    down, across = orientation in (3, 4, 7, 8), orientation in (2, 3, 6, 7)
    return pixels[:: -1 if down else 1, :: -1 if across else 1]
