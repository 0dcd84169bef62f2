"""Reads TIFF through tifffile: pictures, stacks, ImageJ hyperstacks and OME-TIFF."""

import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import tifffile
from PIL import ExifTags, Image
from tifffile import PHOTOMETRIC, TiffFile, TiffPage, TiffPageSeries

from torchpd.training._io import ome, photos
from torchpd.training._io.axes import may_end_in_planes
from torchpd.training._io.errors import NotAnImage, Refusal
from torchpd.training._io.pixels import Pixels, Shape, in_file, in_parts
from torchpd.training._io.raster import Metadata, Raster, Request
from torchpd.training._io.values import is_look_up_table

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
HEADER = 8  # bytes
COPIED_KINDS = ("shaped", "imagej", "ome", "generic", "uniform")  # others hold offsets in tags
GREYS = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE)
SENSOR_DATA = (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)
RAW_SUFFIXES = (".dng", ".nef", ".nrw", ".cr2", ".arw", ".sr2", ".pef", ".srw", ".3fr", ".iiq")
RESOLUTION_UNITS = {2: 25.4, 3: 10.0, 4: 1.0, 5: 1e-3}  # in millimetres
ORIENTATION, XMP, PROFILE, GDAL_NODATA, DNG_VERSION = 274, 700, 34675, 42113, 50706
EXIF_DIRECTORIES = (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo)
EXIF_TEXTS = (270, 271, 272, 305, 306, 315, 33432)  # description, camera, software, date, credit


@dataclass(frozen=True)
class Layout:
    """How a file stored its pixels, so that a result can be stored alike.

    `series` are those that were read, and `pages` theirs, unless only the first has a header.
    """

    file: Any
    series: list[Any]
    pages: list[Any]
    shape: Shape
    is_turned: bool

    @property
    def first(self) -> Any:
        return self.series[0].keyframe

    @property
    def kind(self) -> str:
        return str(self.series[0].kind)


def read(request: Request) -> Raster:
    with _strictly():
        file = request.resources.enter_context(TiffFile(request.path, is_mmstack=False))
        _refuse_raw(request, file)
        is_spread = file.is_ome and ome.spans_files(file.ome_metadata or "")
        if is_spread:  # each file of such a set is a stack of its own
            flags: dict[str, Any] = {"is_mmstack": False, "is_ome": False, "is_imagej": False}
            file = request.resources.enter_context(TiffFile(request.path, **flags))
        series = _chosen(request, file)
        pages = [page for one in series for page in one.pages]
    first, kind = series[0].keyframe, series[0].kind
    if kind == "generic":
        pages.sort(key=lambda page: page.index)
    shape, axes = _shape_and_axes(series)
    request.check_size(*(n for n, axis in zip(shape, axes, strict=True) if axis != "S" or n > 4))
    colours = _colours(first)
    if first.photometric not in GREYS and colours is None:
        if len(pages) > 1:
            raise Refusal(f"{request.path} is a stack in a colour space other than grey or RGB")
        return photos.read(request)

    is_partial = len(series) < len(file.series) or len(series[0].levels) > 1
    is_copied = kind in COPIED_KINDS and not is_spread
    lost = {"other pages": is_partial, f"{'OME' if is_spread else kind} metadata": not is_copied}
    turn = first.tags.valueof(ORIENTATION, 1)
    layout = Layout(file, series, pages, shape, turn in (5, 6, 7, 8))
    xmp = first.tags.valueof(XMP)
    metadata = Metadata(
        spacing=_spacing(layout) or None,
        profile=first.tags.valueof(PROFILE),
        exif=_exif(request, first),
        xmp=xmp.encode() if isinstance(xmp, str) else xmp and bytes(xmp),
        tiff=layout if is_copied else None,
        lost=tuple(name for name in lost if lost[name]),
    )
    raster = Raster(
        request.path,
        "TIFF",
        _pixels(request, layout),
        axes,
        colours,
        alpha=bool(first.extrasamples) and first.extrasamples[-1] in (1, 2),
        white=2**first.bitspersample - 1 if first.bitspersample in range(9, 16) else None,
        inverted=first.photometric == PHOTOMETRIC.MINISWHITE,
        is_partial=is_partial,
        metadata=metadata,
    )
    levelled = _with_levels(raster, first)
    if GDAL_NODATA in first.tags and levelled.pixels is raster.pixels:
        with suppress(ValueError):  # text that is no number declares nothing
            levelled = levelled.lacking(float(str(first.tags[GDAL_NODATA].value).replace(",", ".")))
    raster = photos.upright(levelled, turn)
    # tifffile writes any array, and takes its last two axes for the page.
    is_bare = kind == "shaped" and "axes" not in layout.file.shaped_metadata[0]
    is_unclear = may_end_in_planes(shape) or (len(shape) > 2 and shape[-1] <= 2)
    is_unnamed = is_bare and is_unclear and set(axes) <= set("QYX")
    return raster.replace(axes="") if is_unnamed else raster


@contextmanager
def _strictly() -> Iterator[None]:
    """tifffile logs a broken chain of pages or a tag beyond the end, and goes on without them."""
    faults = []

    def note(record: logging.LogRecord) -> bool:
        message = record.getMessage()
        # Writers often leave a tag malformed, but only a cut file has one beyond its end.
        cut = re.search(r"TiffTag (\d+) .*invalid value offset (\d+)", message)
        if cut and int(cut[2]) >= HEADER:
            faults.append(f"it ends before the value of its tag {cut[1]} does")
        elif record.levelno >= logging.ERROR and "TiffTag" not in message:
            faults.append(message.rpartition("> ")[2])
        return False

    tifffile.logger().addFilter(note)
    try:
        yield
    finally:
        tifffile.logger().removeFilter(note)
    if faults:
        raise EOFError(faults[0])


def _refuse_raw(request: Request, file: TiffFile) -> None:
    first = file.pages.first
    pages = [first, *(first.pages or ())]
    is_raw = DNG_VERSION in first.tags or request.path.suffix.lower() in RAW_SUFFIXES
    if is_raw or any(page.keyframe.photometric in SENSOR_DATA for page in pages):
        raise NotAnImage(
            f"{request.path} is a camera's raw file, of sensor data and at most a preview; "
            "develop it to a TIFF of 16 bits with darktable first"
        )


def _chosen(request: Request, file: TiffFile) -> list[Any]:
    """The series that form one stack. Thumbnails are left out."""
    found = {str(number): series for number, series in enumerate(file.series)}
    full = [series for series in found.values() if not series.keyframe.is_reduced]
    if request.dataset is None and file.pages.first.is_reduced:
        raise Refusal(
            f"{request.path} starts with a preview, as a camera's raw file does; develop it "
            "first, or pick an image with `dataset` NUMBER, of "
            + ", ".join(f"{name} {series.shape}" for name, series in found.items())
        )
    forms = {
        (s.keyframe.shape if s.kind == "generic" else s.shape, s.dtype, s.keyframe.photometric)
        for s in full
    }
    if request.dataset is None and len(forms) == 1:
        return full
    return [found[request.choose({name: series.shape for name, series in found.items()})]]


def _shape_and_axes(series: list[TiffPageSeries]) -> tuple[Shape, str]:
    shape, axes = series[0].shape, series[0].axes
    if len(series) > 1 and series[0].kind == "generic":
        first = series[0].keyframe
        shape, axes = (sum(map(len, series)), *first.shape), "Q" + first.axes
    elif len(series) > 1:
        shape, axes = (len(series), *shape), "Q" + axes
    return tuple(shape), "".join(axis if axis in "TZCYXS" else "Q" for axis in axes)


def _colours(page: TiffPage) -> str | None:
    is_decoded = page.photometric == PHOTOMETRIC.YCBCR and page.compression == 7  # by JPEG's codec
    if page.photometric == PHOTOMETRIC.RGB or is_decoded:
        return "RGB"
    is_inked = page.photometric == PHOTOMETRIC.SEPARATED and page.samplesperpixel > 3
    return "CMYK" if is_inked else None


def _pixels(request: Request, layout: Layout) -> Pixels:
    shape, first, series = layout.shape, layout.first, layout.series[0]
    if series.is_truncated:
        file = request.resources.enter_context(request.path.open("rb"))
        return in_file(file, series.dataoffset, shape, layout.file.byteorder + series.dtype.char)
    split = max(n for n in range(len(shape)) if math.prod(shape[n:]) == first.size)
    if any(page is None for page in layout.pages) or len(layout.pages) < math.prod(shape[:split]):
        raise EOFError("some of its pages are missing")
    if first.compression != 1:  # JPEG's codec would fill in what is missing
        ends = (np.add(page.dataoffsets, page.databytecounts).max() for page in layout.pages)
        if max(ends) > layout.file.filehandle.size:
            raise EOFError("it ends before its last pixel")
    return in_parts(shape[:split], shape[split:], series.dtype, lambda n: layout.pages[n].asarray())


def _with_levels(raster: Raster, page: TiffPage) -> Raster:
    """With 8 bits at least, and with colours in place of a palette that is no look-up table."""
    pixels, lost, palette = raster.pixels, raster.metadata.lost, page.colormap
    if palette is not None and page.photometric in GREYS:
        palette = palette.astype(np.uint16) * (257 if palette.max() < 256 else 1)
        is_index = page.photometric == PHOTOMETRIC.PALETTE and not page.parent.is_imagej
        if is_index and not is_look_up_table(palette):
            colours = (palette.T >> 8).astype(np.uint8)
            pixels = pixels.split(lambda indices: colours[indices.astype(int)], 3, np.uint8)
            raster = raster.replace(pixels=pixels, axes=raster.axes + "S", colours="RGB")
            return raster.with_metadata(tiff=None, lost=(*lost, "palette"))
        raster = raster.with_metadata(table=palette)
    if isinstance(page.bitspersample, int) and page.bitspersample < 8:
        gain = 255 / (2**page.bitspersample - 1)
        raster = raster.replace(pixels=pixels.mapped(lambda v: np.rint(v * gain), np.uint8))
        return raster.with_metadata(lost=(*lost, "depth of under 8 bits"))
    return raster


def _spacing(layout: Layout) -> dict[str, float]:
    file, page = layout.file, layout.first
    unit, spacing = RESOLUTION_UNITS.get(page.resolutionunit), {}
    if layout.kind == "imagej":
        stated = file.imagej_metadata
        unit = ome.LENGTHS.get(stated.get("unit"), unit)
        if unit and "spacing" in stated:
            spacing["Z"] = stated["spacing"] * ome.LENGTHS.get(stated.get("zunit"), unit)
        if "finterval" in stated:
            spacing["T"] = stated["finterval"] * ome.TIMES.get(stated.get("tunit"), 1)
    if unit and 282 in page.tags and min(page.resolution) > 0:
        spacing |= {axis: unit / dots for axis, dots in zip("XY", page.resolution, strict=True)}
    if layout.kind == "ome":
        spacing |= ome.spacing(file.ome_metadata, file.series.index(layout.series[0]))
    if layout.kind == "lsm":
        spacing |= {axis: 1e3 * file.lsm_metadata[f"VoxelSize{axis}"] for axis in "XYZ"}
    return {axis: size for axis, size in spacing.items() if size > 0}


def _exif(request: Request, page: TiffPage) -> bytes | None:
    """The camera's tags, as a JPEG holds them."""
    if not any(code in page.tags for code in (*EXIF_DIRECTORIES, ExifTags.Base.Make)):
        return None
    stored, exif = Image.Exif(), Image.Exif()
    stored.endian, stored.bigtiff = page.parent.byteorder, page.parent.is_bigtiff
    with request.path.open("rb") as file:
        stored.load_from_fp(file, page.offset)
        exif.update({code: stored[code] for code in EXIF_TEXTS if code in stored})
        exif.update({code: stored.get_ifd(code) for code in EXIF_DIRECTORIES if code in stored})
    if ExifTags.IFD.Exif in exif:
        exif[ExifTags.IFD.Exif].pop(ExifTags.IFD.Interop, None)  # an offset into the source
    return exif.tobytes()
