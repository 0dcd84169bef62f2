"""Writes TIFF a page at a time: laid out as its source, if that was a TIFF."""

import math
import os
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import tifffile
from PIL import ExifTags, Image, TiffImagePlugin
from tifffile import PHOTOMETRIC

from torchpd.training._io import ome
from torchpd.training._io.axes import MOST_SAMPLES
from torchpd.training._io.pixels import Array
from torchpd.training._io.raster import Raster
from torchpd.training._io.tiff import EXIF_DIRECTORIES, EXIF_TEXTS, GDAL_NODATA, XMP, Layout

LARGEST_CLASSIC = 2**32 - 2**27  # bytes of pixels, beyond which offsets need BigTIFF
DESCRIPTION, LONG = 270, 4
# Tags that describe how the source's pixels lie, or that the metadata's own fields replace.
NOT_COPIED = {254, 255, 274, 282, 283, 288, 289, 296, 320, 347, 34675, XMP, *range(512, 533)}
NOT_COPIED |= tifffile.TIFF.TAG_FILTERED
LOSSLESS = (5, 8, 32773, 32946, 34925, 50000)  # LZW, deflate, PackBits, LZMA and Zstandard
LAYOUT_KEYS = ("shape", "axes", "truncated")  # in tifffile's description
OME_TYPES = "bBhHiIfd"
Tag = tuple[int, int, int, Any, bool]


def write(file: IO[bytes], raster: Raster, target: Path) -> set[str]:
    """Returns the fields of the metadata that were kept."""
    metadata, layout = raster.metadata, raster.metadata.tiff
    kept = {"spacing", "profile", "xmp", "tiff", "exif", "table", "text"}
    is_big = math.prod(raster.shape) * raster.dtype.itemsize > LARGEST_CLASSIC
    order: Any = "<" if layout is None else layout.file.byteorder
    exif = Image.Exif()
    exif.load(metadata.exif or b"")
    # tifffile writes no directories of EXIF, so a neighbouring tag holds the place of each.
    directories = [code for code in EXIF_DIRECTORIES if code in exif and not is_big]
    tags: list[Tag] = [(code - 1, LONG, 1, 0, True) for code in directories]
    if metadata.xmp:
        tags.append((XMP, 1, len(metadata.xmp), metadata.xmp, True))
    is_ome = layout is None and _needs_ome(raster, target)
    with tifffile.TiffWriter(file, bigtiff=is_big, byteorder=order, ome=is_ome) as writer:
        if layout is None:
            kept -= _write_new(writer, raster, tags, exif, is_ome)
        else:
            _write_alike(writer, raster, tags, layout)
    if directories:
        _append_exif(file, exif, directories, order)
    return kept - ({"exif"} if is_big else set())


def in_page_order(raster: Raster) -> Raster:
    """With the axes of a page last: its rows and columns, and a few samples before or after."""
    axes = raster.axes
    ends_in_samples = axes[-3:-1] == "YX" and axes[-1] in "SCR" and raster.shape[-1] <= MOST_SAMPLES
    if ends_in_samples or (axes.endswith("YX") and "S" not in axes[:-3]):
        return raster
    return raster.arranged("QTZCRYXS")


def _has_spaced_planes(raster: Raster) -> bool:
    """Plain TIFF has no place for the distance between planes."""
    return any(axis in raster.axes and axis in (raster.metadata.spacing or ()) for axis in "ZT")


def _needs_ome(raster: Raster, target: Path) -> bool:
    axes = raster.axes
    can_be = raster.dtype.char in OME_TYPES and set(axes) <= set("TZCYXS") and axes[-1] in "XS"
    is_plain = raster.colours != "CMYK" and raster.metadata.table is None
    return can_be and is_plain and (_has_spaced_planes(raster) or ".ome." in target.name.lower())


def _pages(raster: Raster, size: int) -> Iterator[Array]:
    rank = min(n for n in range(2, len(raster.shape) + 1) if math.prod(raster.shape[-n:]) == size)
    return raster.pixels.parts(rank)


def _write_new(
    writer: tifffile.TiffWriter, raster: Raster, tags: list[Tag], exif: Image.Exif, is_ome: bool
) -> set[str]:
    """Returns the fields of the metadata that did not fit."""
    metadata, axes, spacing = raster.metadata, raster.axes, raster.metadata.spacing or {}
    samples = raster.shape[-1] if axes[-1] != "X" else raster.size("S")
    grey = "miniswhite" if raster.inverted else "minisblack"
    photometric = {"RGB": "rgb", "CMYK": "separated"}.get(raster.colours or "", grey)
    extra = ["unspecified"] * (samples - len(raster.colours or "1"))
    stated: dict[str, Any] = {"axes": axes} if is_ome or set(axes) - set("YXS") else {}
    if is_ome:
        stated |= {f"PhysicalSize{a}": 1e3 * spacing[a] for a in "XYZ" if a in spacing}
        stated |= {"TimeIncrement": spacing["T"]} if "T" in spacing else {}
    else:
        # tifffile would take the keys of a layout for its own. OME's keys all have a meaning.
        for key, text in (metadata.text or {}).items():
            stated[f"text:{key}" if key in LAYOUT_KEYS else key] = text
    texts = {code: str(exif[code]) for code in EXIF_TEXTS if code in exif}
    description = texts.pop(DESCRIPTION, "")
    # A picture that was once a stack may still describe that, and readers would believe it.
    is_outdated = _is_replaced(description, True) or description.startswith("ImageJ=")
    lost = {"exif"} if description and (is_ome or is_outdated) else set()
    tags += [(code, 2, 0, text.encode(), True) for code, text in texts.items()]
    if raster.no_data is not None and raster.no_data[0] == raster.no_data[1]:
        tags.append((GDAL_NODATA, 2, 0, f"{raster.no_data[0]:.17g}".encode(), True))
    dots = [round(count, 9) for count in metadata.dots_per_inch()]
    writer.write(
        _pages(raster, raster.size("Y") * raster.size("X") * samples),
        shape=raster.shape,
        dtype=raster.dtype,
        photometric="palette" if metadata.table is not None else photometric,
        planarconfig=None if samples == 1 else "separate" if axes[-1] == "X" else "contig",
        extrasamples=[*extra[1:], "unassalpha"] if raster.alpha else extra or None,
        description=None if lost else description.encode() or None,
        software=False,
        metadata=stated,
        extratags=tags,
        iccprofile=metadata.profile,
        colormap=metadata.table,
        resolution=(dots[0], dots[1]) if dots else None,
        resolutionunit="INCH" if dots else None,
    )
    if is_ome:
        return lost | {"text"}
    return lost | {"spacing"} if _has_spaced_planes(raster) else lost


def _write_alike(
    writer: tifffile.TiffWriter, raster: Raster, tags: list[Tag], layout: Layout
) -> None:
    first = layout.first
    factor = math.isqrt(math.prod(raster.shape) // math.prod(layout.shape))
    page, rows, columns = list(first.shape), first.axes.index("Y"), first.axes.index("X")
    page[rows], page[columns] = factor * page[rows], factor * page[columns]
    if layout.is_turned:
        page[rows], page[columns] = page[columns], page[rows]
    pages = (part.reshape(page) for part in _pages(raster, math.prod(page)))
    options = _options_alike(raster, layout, factor)
    is_one_block = layout.kind == "imagej" or layout.series[0].is_truncated
    is_reshaped = factor > 1 or layout.is_turned
    stated = None
    if layout.kind == "shaped" and (len(layout.series) == 1 or is_reshaped or is_one_block):
        found = layout.file.shaped_metadata[layout.file.series.index(layout.series[0])]
        outdated = ("shape", "truncated", *("axes",) * (len(layout.series) > 1))
        stated = {key: value for key, value in found.items() if key not in outdated}
    if layout.kind == "ome":
        images = [layout.file.series.index(series) for series in layout.series]
        count = len(layout.pages) // len(images)
        options["description"] = ome.rewritten(layout.file.ome_metadata, images, count, factor)

    def copied(source: Any) -> list[Tag]:
        """Its tags, but for descriptions of a layout that has changed."""
        return [
            (tag.code, int(tag.dtype), tag.count, _bytes(layout.file, tag), True)
            for tag in source.aspage().tags.values()
            if tag.code not in NOT_COPIED
            and tag.dtype not in (13, 18)  # offsets of directories
            and not (tag.code == DESCRIPTION and _is_replaced(tag.value, stated is not None))
        ]

    if stated is not None or is_one_block:
        # ImageJ reads only the first header, and takes the pixels to follow one another.
        form: dict[str, Any] = {"shape": raster.shape, "dtype": raster.dtype}
        extra = copied(first)
        if stated is not None and (own := [t for t in extra if t[0] == DESCRIPTION]):
            options["description"] = own[0][3].rstrip(b"\0")
            extra.remove(own[0])
        writer.write(pages, metadata=stated, extratags=tags + extra, **form, **options)
        return
    for pixels, source in zip(pages, layout.pages, strict=True):
        writer.write(pixels, metadata=None, extratags=tags + copied(source), **options)
        tags, options["description"], options["iccprofile"] = [], None, None


def _options_alike(raster: Raster, layout: Layout, factor: int) -> dict[str, Any]:
    first = layout.first
    is_packed = raster.white is not None
    compression = first.compression if first.compression in (1, *LOSSLESS) else "zlib"
    options = {
        "photometric": "rgb" if first.photometric == PHOTOMETRIC.YCBCR else first.photometric,
        "planarconfig": first.planarconfig if first.samplesperpixel > 1 else None,
        "extrasamples": first.extrasamples or None,
        "volumetric": first.imagedepth > 1,
        "bitspersample": first.bitspersample if is_packed else None,
        "compression": None if is_packed else compression,
        "software": False,
        "iccprofile": raster.metadata.profile,
        "colormap": raster.metadata.table,
    }
    if 282 in first.tags and 283 in first.tags and min(first.resolution) > 0:
        dots = [factor * n for n in first.resolution][:: -1 if layout.is_turned else 1]
        exact = [first.tags.valueof(code) for code in (282, 283)][:: -1 if layout.is_turned else 1]
        options["resolution"] = exact if factor == 1 else dots
        options["resolutionunit"] = first.resolutionunit
    return options


def _is_replaced(description: object, is_shaped: bool) -> bool:
    text = str(description).strip()
    has_shape = text.startswith(("{", "shape=")) and "shape" in text
    return text.endswith("OME>") or (is_shaped and has_shape)


def _bytes(file: tifffile.TiffFile, tag: tifffile.TiffTag) -> bytes:
    file.filehandle.seek(tag.valueoffset)
    return bytes(file.filehandle.read(tag.valuebytecount))


def _append_exif(file: IO[bytes], exif: Image.Exif, directories: Sequence[int], order: str) -> None:
    """Write each directory at the end, and turn the tag that held its place into a link to it."""
    file.flush()
    with tifffile.TiffFile(file.name) as written:
        places = {code: written.pages.first.tags[code - 1].offset for code in directories}
    for code, place in places.items():
        prefix = b"II" if order == "<" else b"MM"
        directory = TiffImagePlugin.ImageFileDirectory_v2(prefix=prefix, group=code)
        directory.update({k: v for k, v in exif.get_ifd(code).items() if k != ExifTags.IFD.Interop})
        file.write(bytes(file.seek(0, os.SEEK_END) % 2))
        start = file.tell()
        file.write(directory.tobytes(start))
        file.seek(place)
        file.write(struct.pack(f"{order}HHII", code, LONG, 1, start))
