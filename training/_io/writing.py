"""Fits a raster to the format that a name asks for, writes it, and says what did not fit."""

from pathlib import Path

import numpy as np

from torchpd._core.files import atomically
from torchpd.training._io import arrays, nifti, photos, tiff_writing
from torchpd.training._io.errors import Refusal
from torchpd.training._io.opening import suffix_of
from torchpd.training._io.pixels import in_memory
from torchpd.training._io.raster import Raster, Say
from torchpd.training._io.values import Range, full_range, rgb_of_inks

WRITERS = {
    **dict.fromkeys((".tif", ".tiff", ".ome.tif", ".ome.tiff"), "TIFF"),
    ".png": "PNG",
    **dict.fromkeys((".jpg", ".jpeg"), "JPEG"),
    ".bmp": "BMP",
    ".webp": "WEBP",
    ".avif": "AVIF",
    **dict.fromkeys((".ppm", ".pgm"), "PPM"),
    **dict.fromkeys((".nii", ".nii.gz"), "NIfTI"),
    ".npy": "NumPy",
}
HOLD_ANYTHING = ("TIFF", "NIfTI", "NumPy")
HOLD_16_BITS, HOLD_ALPHA = ("PNG", "PPM"), ("PNG", "WEBP", "AVIF")


def usual_suffix(raster: Raster) -> str:
    """Of a lossless format that holds the most of what `raster` has."""
    own = suffix_of(raster.path).lower()
    if raster.format == "NIfTI":
        return ".nii.gz" if own.endswith(".gz") else ".nii"
    if raster.format == "DICOM":
        is_volume = raster.metadata.affine is not None and raster.size("Z") > 1
        return ".nii.gz" if is_volume else ".tif"
    if raster.format == "TIFF":
        return ".ome.tif" if own.startswith(".ome") else ".tif"
    if raster.format in ("NumPy", "npz", "MATLAB", "HDF5"):
        return ".npy"
    return ".png" if raster.is_picture and raster.dtype.kind != "f" else ".tif"


def format_of(target: Path) -> str:
    kind = WRITERS.get(suffix_of(target).lower())
    if kind is None:
        raise Refusal(f"{target} names no format that is written; end it in {', '.join(WRITERS)}")
    return kind


def check_holds(target: Path, raster: Raster) -> None:
    """Refuse a format that would lose planes, alpha, or a picture's depth. Reads no pixel."""
    kind = format_of(target)
    if kind in HOLD_ANYTHING:
        return
    others = "end its name in .tif, .nii or .npy"
    if (planes := raster.as_complex().count(but="YXS")) > 1:
        raise Refusal(f"{target} cannot hold {planes} planes; {others}")
    if raster.size("S") - raster.alpha != len(raster.colours or "1"):
        raise Refusal(f"{target} cannot hold {raster.size('S')} channels; {others}")
    is_deep = raster.dtype == np.uint16
    if raster.is_picture and raster.dtype != np.uint8 and not (is_deep and kind in HOLD_16_BITS):
        suffixes = ".tif or .png" if is_deep else ".tif"
        raise Refusal(f"{target} cannot hold {raster.dtype} pixels; end it in {suffixes}")
    if raster.alpha and kind not in HOLD_ALPHA:
        raise Refusal(f"{target} cannot hold the image's alpha; end its name in .png or .tif")


def write(target: Path, raster: Raster, span: Range, say: Say, replace: bool = True) -> None:
    """Atomically, and over another file only with `replace`.

    A picture's format shows `span` as black to white, if it must convert.
    """
    check_holds(target, raster)
    kind = format_of(target)
    changes: list[str] = []
    with atomically(target, replace) as file:
        if kind == "NumPy":
            kept = arrays.write(file, raster)
        elif kind == "NIfTI":
            kept = nifti.write(file, raster, target)
        elif kind == "TIFF":
            kept = tiff_writing.write(file, _for_tiff(raster, changes), target)
        else:
            kept = photos.write(file, _for_viewers(raster, kind, span, changes), kind)
    if raster.colours == "CMYK" and kind not in HOLD_ANYTHING:
        kept.discard("profile")
    if raster.inverted and kind in ("NumPy", "NIfTI"):
        changes.append("it does not mark that low values show as white")
    if lost := raster.metadata.labels(but=kept):
        changes.append(f"it does not keep the source's {', '.join(lost)}")
    if changes:
        say(f"{target}: {'; '.join(changes)}")


def _real(raster: Raster, changes: list[str]) -> Raster:
    if raster.dtype.kind != "c":
        return raster
    changes.append("it has the magnitude, and .npy or .nii would keep the phase")
    return raster.replace(pixels=raster.pixels.mapped(np.abs, np.finfo(raster.dtype).dtype))


def _for_tiff(raster: Raster, changes: list[str]) -> Raster:
    if raster.metadata.tiff is not None:
        return raster
    paged = tiff_writing.in_page_order(_real(raster, changes))
    if paged.axes != raster.axes:
        changes.append(f"its axes are {paged.axes}, where the source's are {raster.axes}")
    return paged


def _for_viewers(raster: Raster, kind: str, span: Range, changes: list[str]) -> Raster:
    """One image `YX` or `YXS`, in grey or RGB of 8 or 16 bits, with zero as black."""
    raster = _real(raster.as_complex(), changes).arranged("YXS")
    samples = raster.size("S")
    pixels = raster.pixels.whole().reshape(raster.size("Y"), raster.size("X"), samples)
    dtype = np.dtype(np.uint16 if kind in HOLD_16_BITS and raster.dtype != np.uint8 else np.uint8)
    if raster.dtype != dtype or raster.white is not None:
        pixels = full_range(dtype).restored(span.normalised(pixels), dtype)
        changes.append(f"it shows {span} as black to white, in {8 * dtype.itemsize} bits")
    if raster.inverted:
        pixels = np.concatenate([~pixels[..., :1], pixels[..., 1:]], 2)
    if raster.colours == "CMYK":
        pixels = rgb_of_inks(pixels, full_range(dtype).high)
        raster = raster.with_metadata(profile=None)
        changes.append("it is RGB, and .tif would keep CMYK")
    return raster.replace(pixels=in_memory(pixels[..., 0] if samples == 1 else pixels))
