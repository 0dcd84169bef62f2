"""NIfTI-1 and -2, through nibabel. The axes are taken as they are stored: `YXZT`."""

import gzip
import zlib
from contextlib import nullcontext, suppress
from pathlib import Path
from types import ModuleType
from typing import IO, Any

import numpy as np
from numpy.lib import recfunctions

from torchpd.training._io.errors import NotAnImage, Refusal, library
from torchpd.training._io.pixels import in_file, in_stream
from torchpd.training._io.raster import Metadata, Raster, Request, finer_grid
from torchpd.training._io.values import cast

AXES = "YXZTCQQ"
GZIP = b"\x1f\x8b"
UNITS = {"meter": 1e3, "micron": 1e-3, "msec": 1e-3, "usec": 1e-6}  # in millimetres or seconds
# A header starts with its size, in either byte order. Analyze's has that of the first version.
FIRST_VERSION = (b"\x5c\x01\0\0", b"\0\0\x01\x5c")
SECOND_VERSION = (b"\x1c\x02\0\0", b"\0\0\x02\x1c")
CIFTI_INTENTS = range(3000, 3100)
QFORM_TOLERANCE = 0.1  # tuned: pixels at the far corner, above the rounding of DICOM's cosines


def read(request: Request) -> Raster:
    path = request.path
    nibabel = library("nibabel", path, "a NIfTI file")
    file = _opened(path, request)
    is_second = file.read(4) in SECOND_VERSION
    file.seek(0)
    nibabel.imageglobals.logger.disabled, was = True, nibabel.imageglobals.logger.disabled
    try:
        header = (nibabel.Nifti2Header if is_second else nibabel.Nifti1Header).from_fileobj(file)
    finally:
        nibabel.imageglobals.logger.disabled = was
    if int(header["intent_code"]) in CIFTI_INTENTS:
        raise NotAnImage(
            f"{path} is a CIFTI file, which holds a matrix and no image; take its volume out with "
            "wb_command -cifti-separate first"
        )
    if header["magic"].item().startswith(b"ni"):
        image = path.with_name(path.name.replace(".hdr", ".img"))
        if image == path or not image.is_file():
            raise Refusal(f"{path} is a NIfTI header, and its .img file is not beside it")
        file = _opened(image, request)
    shape, stored = tuple(map(int, header.get_data_shape())), header.get_data_dtype()
    file.seek(header.get_data_offset())
    if isinstance(file, gzip.GzipFile):
        pixels = in_stream(file, shape, stored, "F", request.resources)
    else:
        pixels = in_file(file, header.get_data_offset(), shape, stored, "F")

    (length, time), axes = header.get_xyzt_units(), AXES[: len(shape)]
    sizes = zip(axes[:4], header.get_zooms(), strict=False)
    spacing = {a: float(d) * UNITS.get(time if a == "T" else length, 1) for a, d in sizes if d > 0}
    is_placed = header["sform_code"] or header["qform_code"]
    affine = header.get_best_affine() if is_placed else None
    metadata = Metadata(spacing, affine, nifti=header)
    raster = Raster(path, "NIfTI", pixels, axes, may_lack=True, metadata=metadata)
    if stored.names:
        count = len(stored.names)
        samples = pixels.split(recfunctions.structured_to_unstructured, count, np.uint8)
        return raster.replace(pixels=samples, axes=axes + "S", colours="RGB", alpha=count == 4)
    slope, intercept = _scaling(header)
    if (slope, intercept) == (1, 0):
        return raster
    dtype = np.result_type(pixels.dtype, np.float32)
    return raster.replace(pixels=pixels.mapped(lambda v: v * slope + intercept, dtype))


def is_nifti(head: bytes) -> bool:
    """By a file's first bytes, which may be compressed."""
    if head.startswith(GZIP):
        with suppress(zlib.error):
            head = zlib.decompressobj(31).decompress(head, 348)
    return head[344:348] in (b"n+1\0", b"ni1\0") or head[4:8] in (b"n+2\0", b"ni2\0")


def _opened(path: Path, request: Request) -> Any:
    file = request.resources.enter_context(path.open("rb"))
    return request.resources.enter_context(gzip.open(file)) if file.peek(2)[:2] == GZIP else file


def _scaling(header: Any) -> tuple[float, float]:
    slope, intercept = header.get_slope_inter()
    return (1.0, 0.0) if slope is None else (slope, intercept or 0.0)


def write(file: IO[bytes], raster: Raster, target: Path) -> set[str]:
    """Returns the fields of the metadata that were kept."""
    nibabel = library("nibabel", target, "a NIfTI file")
    is_rgb = raster.colours == "RGB" and raster.dtype == np.uint8 and raster.size("S") <= 4
    if raster.metadata.nifti is None:
        raster = raster.arranged("YXZTQCRS" if is_rgb else "YXZTQCSR")  # the image comes first
        header = _new_header(nibabel, raster, is_rgb)
    else:
        header = _fitted_header(raster, is_rgb)
    header["magic"], header["vox_offset"] = header.single_magic, 0
    stored, (slope, intercept) = header.get_data_dtype(), _scaling(header)
    rank = len(raster.shape) - is_rgb
    reversed_pixels = raster.pixels.transposed([*range(rank)[::-1], *(rank,) * is_rgb])
    is_packed = target.name.lower().endswith(".gz")
    with gzip.GzipFile("", "wb", 1, file, mtime=0) if is_packed else nullcontext(file) as out:
        header.write_to(out)
        out.write(bytes(header.get_data_offset() - out.tell()))
        for plane in reversed_pixels.parts(2 + is_rgb):
            if (slope, intercept) != (1, 0):
                plane = cast((plane - intercept) / slope, stored)
            out.write(np.ascontiguousarray(plane, None if is_rgb else stored).data)
    return {"spacing", "affine", "nifti"}


def _new_header(nibabel: ModuleType, raster: Raster, is_rgb: bool) -> Any:
    axes, spacing, affine = raster.axes, raster.metadata.spacing or {}, raster.metadata.affine
    shape = raster.shape[: len(axes) - is_rgb]
    # Readers take the third axis for depth and the fourth for time, whatever they hold.
    if "Z" not in axes and ("T" in axes or (affine is not None and len(shape) > 2)):
        axes, shape = "YXZ" + axes[2:], (*shape[:2], 1, *shape[2:])
    if len(shape) > len(AXES):
        raise Refusal(f"NIfTI holds {len(AXES)} axes, and {raster.path} has {len(shape)}")
    header = (nibabel.Nifti2Header if max(shape) >= 2**15 else nibabel.Nifti1Header)()
    header.set_data_shape(shape)
    dtype = {"?": "u1", "e": "f4"}.get(raster.dtype.char, raster.dtype)
    header.set_data_dtype("RGBA"[: raster.size("S")] if is_rgb else dtype)
    sizes = [spacing.get(axis, 1.0) for axis in axes[: len(shape)]]
    # Without an affine both codes stay 0, by which NIfTI claims no orientation.
    if affine is not None:
        header.set_sform(affine, "scanner")
        header.set_qform(affine, "scanner")
        # A qform cannot shear, as a tilted gantry does.
        drift = np.abs(header.get_qform() - affine)[:3, :3] @ [raster.size(a) for a in "YXZ"]
        if drift.max() > QFORM_TOLERANCE * min(sizes[:2]):
            header.set_qform(None, "unknown")
    header.set_zooms(sizes)
    header.set_xyzt_units("mm" if "X" in spacing else None, "sec" if "T" in spacing else None)
    return header


def _fitted_header(raster: Raster, is_rgb: bool) -> Any:
    """The source's, for an image that may have been magnified."""
    header, shape = raster.metadata.nifti.copy(), raster.shape[: len(raster.shape) - is_rgb]
    if shape != header.get_data_shape():
        grid = finer_grid(shape[0] / header.get_data_shape()[0])
        qform, sform = header.get_qform() @ grid, header.get_sform() @ grid
        header.set_data_shape(shape)
        header.set_qform(qform, int(header["qform_code"]))
        header.set_sform(sform, int(header["sform_code"]))
    return header
