"""DICOM files and series, through pydicom, in the units that their rescaling gives."""

import functools
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import imagecodecs
import numpy as np

from torchpd.training._io import dicom_frames
from torchpd.training._io.dicom_frames import Frame, frame_count, frames_of
from torchpd.training._io.errors import NotAnImage, Refusal, decoding, is_out_of_memory, library
from torchpd.training._io.pixels import Array, Shape, in_parts
from torchpd.training._io.raster import Raster, Request

if TYPE_CHECKING:
    from pydicom import Dataset

PIXEL_DATA = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
NEEDED = ("Columns", "BitsAllocated", "PhotometricInterpretation")
NEEDED_FOR_INTEGERS = ("BitsStored", "PixelRepresentation")


def is_dicom(head: bytes) -> bool:
    """By a file's first bytes. An old file has no preamble, and starts with an early tag."""
    if head[128:132] == b"DICM":
        return True
    tags = (struct.unpack(order, head[:4].ljust(4, b"\xff")) for order in ("<HH", ">HH"))
    return len(head) > 132 and any(group in (2, 8) and element <= 0x16 for group, element in tags)


class Member(NamedTuple):
    """What the files of one `stack` share, and what tells an `image` of it from a copy."""

    stack: tuple[object, ...]
    image: tuple[object, ...]


def member(path: Path) -> Member | None:
    """None for a file that stands alone, has no image or cannot be read."""
    try:
        with decoding(path):
            header = _header(path)
            first, *others = frames_of(path, header)
            if others or not header.get("SeriesInstanceUID"):
                return None
            facing = None if first.directions is None else tuple(first.directions.round(2).flat)
            sizes = tuple(round(size, 3) for size in dicom_frames.pixel_spacing(header).values())
            names = "SeriesInstanceUID", "EchoNumbers", "PixelRepresentation", *NEEDED
            stack = *(str(header.get(name)) for name in names), _shape(header), facing, sizes
            image = str(header.get("SOPInstanceUID")), first.depth, *first.ranks.items()
            return Member(stack, image)
    except (Refusal, MemoryError):  # which opening it will report
        return None


def read(request: Request, series: Sequence[Path] = ()) -> Raster:
    """The file, or the files of its `series` in order of time and depth."""
    header, frames, dtypes, padding = _header(request.path), [], set(), []
    shape, count = _shape(header), frame_count(header)
    request.check_size(*(n for n in (len(series), count) if n > 1), *shape[:2])
    for path in series or [request.path]:
        with decoding(path):
            own = _header(path)
            frames += (found := frames_of(path, own))
            dtypes.add(_dtype(own, found))
            padding += [_in_units(own, frame, ends) for ends in _padding(own) for frame in found]
    frames, axes, outer = dicom_frames.stacked(header, frames)
    grid = dicom_frames.grid_of(header, frames, axes, outer)
    dtype, header_of = np.result_type(*dtypes), functools.lru_cache(1)(_header)

    def decode(number: int) -> Array:
        with decoding(frames[number].path):
            own = header_of(frames[number].path)
            return _in_units(own, frames[number], _stored(own, frames[number])).astype(dtype)

    padded = np.array(padding).astype(dtype)
    return Raster(
        request.path,
        "DICOM",
        in_parts(outer, shape, dtype, decode),
        axes + "YXS"[: len(shape)],
        colours="RGB" if len(shape) == 3 else None,
        inverted=header.PhotometricInterpretation == "MONOCHROME1",
        metadata=grid,
        no_data=(float(padded.min()), float(padded.max())) if padding else None,
    ).with_metadata(profile=header.get("ICCProfile"), lost=("DICOM tags", *grid.lost))


def _header(path: Path) -> Any:
    pydicom = library("pydicom", path, "a DICOM file")
    header = pydicom.dcmread(path, defer_size=1024, force=True)
    if not any(name in header for name in PIXEL_DATA) or "Rows" not in header:
        # Of a file that is cut in its compressed pixels, pydicom gives only the first group.
        kind = getattr(header.file_meta.get("MediaStorageSOPClassUID"), "name", "")
        # A dose may have histograms and no grid, but always has units, which follow a grid's size.
        is_cut_dose = kind == "RT Dose Storage" and "DoseUnits" not in header
        has_size = "Rows" in header and "BitsAllocated" in header
        if "Image Storage" in kind or is_cut_dose or has_size:
            raise EOFError("it ends before its pixels")
        raise NotAnImage(f"{path} is a DICOM file that holds no image")
    for name in NEEDED + NEEDED_FOR_INTEGERS * ("PixelData" in header):
        if header.get(name) in (None, ""):
            raise ValueError(f"it lacks the tag {name}")
    if _is_mosaic(header):
        raise NotAnImage(
            f"{path} is a Siemens mosaic, a sheet of several slices; convert it to NIfTI with "
            "dcm2niix first"
        )
    if "TransferSyntaxUID" not in header.file_meta:
        is_implicit, is_little = header.original_encoding
        uid = pydicom.uid
        explicit = uid.ExplicitVRLittleEndian if is_little else uid.ExplicitVRBigEndian
        header.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if is_implicit else explicit
    return header


def _shape(header: "Dataset") -> Shape:
    has_palette = header.PhotometricInterpretation == "PALETTE COLOR"
    is_colour = has_palette or header.get("SamplesPerPixel", 1) > 1
    return (int(header.Rows), int(header.Columns), *(3,) * is_colour)


def _is_mosaic(header: "Dataset") -> bool:
    """Siemens says so in the image's type, and counts the slices in a private tag."""
    count = header.get((0x0019, 0x100A)) if "SIEMENS" in str(header.get((0x0019, 0x10))) else None
    is_counted = count is not None and isinstance(count.value, int) and count.value > 1
    return is_counted or "MOSAIC" in (header.get("ImageType") or ())


def _dtype(header: "Dataset", frames: list[Frame]) -> np.dtype:
    """The stored type if the rescaled values fit it, or else the least that holds them."""
    if "PixelData" not in header:
        return np.dtype(f"f{header.BitsAllocated // 8}")
    if header.PhotometricInterpretation == "PALETTE COLOR":
        return np.dtype(f"u{header.RedPaletteColorLookupTableDescriptor[2] // 8}")
    if "ModalityLUTSequence" in header:
        return np.dtype(np.uint16)
    is_signed = header.PixelRepresentation == 1
    stored = np.dtype(f"{'ui'[is_signed]}{max(1, header.BitsAllocated // 8)}")
    if any(frame.slope % 1 or frame.intercept % 1 for frame in frames):
        return np.promote_types(stored, np.float32)
    ends = _stored_range(header)
    values = [end * frame.slope + frame.intercept for end in ends for frame in frames]
    for dtype in (stored, np.dtype(np.int16)):
        if np.iinfo(dtype).min <= min(values) and max(values) <= np.iinfo(dtype).max:
            return dtype
    return np.promote_types(stored, np.float32)


def _padding(header: "Dataset") -> list[Array]:
    """The two ends of the stored values that mark pixels outside the image, if there are any."""
    kind = next(name for name in PIXEL_DATA if name in header).removesuffix("Data")
    value, limit = header.get(f"{kind}PaddingValue"), header.get(f"{kind}PaddingRangeLimit")
    if not isinstance(value, int | float) or np.isnan(value) or len(_shape(header)) == 3:
        return []
    ends = np.array([value, value if limit is None else limit])
    if kind != "Pixel":
        return [ends]
    # Scanners often give a signed value the tag's unsigned type, as 63536 for -2000.
    ends = ends.astype(np.int16 if header.PixelRepresentation == 1 else np.uint16)
    # A value that no pixel can have pads none, and might wrap around to one that they do have.
    least, most = _stored_range(header)
    is_possible = ends.min() <= most and ends.max() >= least
    return [ends.astype(int).clip(least, most)] if is_possible else []


def _stored_range(header: "Dataset") -> tuple[int, int]:
    count = 2 ** int(header.BitsStored)
    return (-count // 2, count // 2 - 1) if header.PixelRepresentation == 1 else (0, count - 1)


def _in_units(header: "Dataset", frame: Frame, values: Array) -> Array:
    """Stored `values` through the file's palette, table or rescaling."""
    from pydicom import pixels

    if header.PhotometricInterpretation == "PALETTE COLOR":
        if "RedPaletteColorLookupTableData" in header:
            return _colours(header, values)
        return np.asarray(pixels.apply_color_lut(values, header)[..., :3])
    if "ModalityLUTSequence" in header:
        return np.asarray(pixels.apply_modality_lut(values, header))
    return values * frame.slope + frame.intercept


def _colours(header: "Dataset", indices: Array) -> Array:
    """Through a palette that is not segmented. pydicom reads it in the machine's byte order."""
    count, first, bits = header.RedPaletteColorLookupTableDescriptor
    count = count or 2**16
    word = "<u2" if header.file_meta.TransferSyntaxUID.is_little_endian else ">u2"
    data = (header.get(f"{name}PaletteColorLookupTableData") for name in ("Red", "Green", "Blue"))
    table = np.stack([np.frombuffer(entries, word) for entries in data]).astype("<u2")
    if table.shape[1] < count:  # two entries to a word
        table = table.view(np.uint8).astype(np.uint16) * (257 if bits == 16 else 1)
    elif bits == 8 and table.max() > 255:  # in the high byte of each word
        table >>= 8
    return table.T[np.clip(indices.astype(int) - first, 0, count - 1)]


def _stored(header: "Dataset", frame: Frame) -> Array:
    from pydicom import encaps, pixels

    syntax, count = header.file_meta.TransferSyntaxUID, frame_count(header)
    # From the path, pydicom reads only the one frame; but it needs the file to state its syntax.
    source = frame.path if count > 1 and header.preamble and not syntax.is_deflated else header
    try:
        return np.asarray(pixels.pixel_array(source, index=frame.number))
    except (RuntimeError, NotImplementedError) as error:
        if is_out_of_memory(error) or not syntax.is_compressed:
            raise
    if "JPEG" not in syntax.name:
        raise Refusal(
            f"{frame.path} is compressed as {syntax.name}, which cannot be decoded; unpack it "
            "with gdcmconv --raw first, or a video with ffmpeg"
        )
    # Without plug-ins, pydicom lacks JPEG-LS, lossless JPEG and JPEG of 12 bits.
    data = encaps.get_frame(header.PixelData, frame.number, number_of_frames=count)
    codec = "jpegls" if "JPEG-LS" in syntax.name else "jpeg2k" if "2000" in syntax.name else "jpeg"
    values = np.asarray(getattr(imagecodecs, f"{codec}_decode")(data))
    if header.PixelRepresentation == 0 or values.dtype.kind == "i":
        return values
    spare = 8 * values.itemsize - header.BitsStored
    return (values << spare).view(f"i{values.itemsize}") >> spare
