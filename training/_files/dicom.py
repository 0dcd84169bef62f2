"""DICOM files and series, through pydicom, in the units that their rescaling gives."""

import dataclasses
import functools
import itertools
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import imagecodecs
import numpy as np

from torchpd.training._files.errors import NotAnImage, Refusal, decoding, is_out_of_memory, library
from torchpd.training._files.pixels import Array, Shape, in_parts
from torchpd.training._files.raster import Metadata, Raster, Request

RAS_OF_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
PIXEL_DATA = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
SAME_PLACE = 1e-3  # millimetres
UNEVEN = 0.02  # of the distance between slices


@dataclass(frozen=True)
class Frame:
    """One image of a file. `directions` `(2, 3)` are those along a row and down a column."""

    path: Path
    number: int
    instance: int
    slope: float
    intercept: float
    position: Array | None
    directions: Array | None

    @property
    def depth(self) -> float:
        if self.position is None or self.directions is None:
            return 0.0
        return float(self.position @ np.cross(*self.directions))


def is_dicom(head: bytes) -> bool:
    """By a file's first bytes. An old file has no preamble, and starts with an early tag."""
    if head[128:132] == b"DICM":
        return True
    tags = (struct.unpack(order, head[:4].ljust(4, b"\xff")) for order in ("<HH", ">HH"))
    return len(head) > 132 and any(group in (2, 8) and element <= 0x16 for group, element in tags)


class Member(NamedTuple):
    """What the files of one `stack` share, and what tells an `image` of it from a copy."""

    stack: tuple[Any, ...]
    image: tuple[Any, ...]


def member(path: Path) -> Member | None:
    """None for a file that stands alone, or has no image."""
    try:
        with decoding(path):
            header = _header(path)
            frames = _frames(path, header)
    except Refusal:
        return None
    if len(frames) > 1 or not header.get("SeriesInstanceUID"):
        return None
    directions = frames[0].directions
    facing = None if directions is None else tuple(directions.round(2).flat)
    kind = header.PhotometricInterpretation, header.BitsAllocated, header.get("PixelRepresentation")
    stack = header.SeriesInstanceUID, _shape(header), facing, kind, str(header.get("EchoNumbers"))
    return Member(stack, (header.get("SOPInstanceUID"), frames[0].instance, frames[0].depth))


def read(request: Request, series: Sequence[Path] = ()) -> Raster:
    """The file, or the files of its `series` in order of time and depth."""
    header, frames, dtypes, padding = _header(request.path), [], set(), []
    shape, count = _shape(header), int(header.get("NumberOfFrames") or 1)
    request.check_size(*(n for n in (len(series), count) if n > 1), *shape[:2])
    for path in series or [request.path]:
        with decoding(path):
            own = _header(path)
            frames += (found := _frames(path, own))
            dtypes.add(_dtype(own, found))
            padding += [_in_units(own, frame, ends) for ends in _padding(own) for frame in found]
    (frames, outer), dtype = _ordered(frames), np.result_type(*dtypes)
    is_placed = frames[0].depth != frames[-1].depth
    axes = "TZ" if len(outer) == 2 else ("Z" if is_placed else _stack_axis(header)) * len(outer)

    header_of = functools.lru_cache(1)(_header)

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
        metadata=_metadata(header, frames[: outer[-1]] if is_placed else frames[:1]),
        no_data=(float(padded.min()), float(padded.max())) if padding else None,
    )


def _header(path: Path) -> Any:
    pydicom = library("pydicom", path, "a DICOM file")
    header = pydicom.dcmread(path, defer_size=1024, force=True)
    if not any(name in header for name in PIXEL_DATA) or "Rows" not in header:
        if "Rows" in header and "BitsAllocated" in header:
            raise EOFError("it ends before its pixels")
        raise NotAnImage(f"{path} is a DICOM file that holds no image")
    if "TransferSyntaxUID" not in header.file_meta:
        is_implicit, is_little = header.original_encoding
        uid = pydicom.uid
        explicit = uid.ExplicitVRLittleEndian if is_little else uid.ExplicitVRBigEndian
        header.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if is_implicit else explicit
    return header


def _shape(header: Any) -> Shape:
    is_colour = (
        header.get("SamplesPerPixel", 1) > 1 or header.PhotometricInterpretation == "PALETTE COLOR"
    )
    return (int(header.Rows), int(header.Columns), *(3,) * is_colour)


def _stack_axis(header: Any) -> str:
    return "T" if "FrameTime" in header or "FrameTimeVector" in header else "Q"


def _value(header: Any, frame: int, group: str, name: str) -> Any:
    """An attribute of one frame. An enhanced file keeps it in a functional `group`."""
    own = header.get("PerFrameFunctionalGroupsSequence") or []
    for groups in (*own[frame : frame + 1], *(header.get("SharedFunctionalGroupsSequence") or [])):
        if (items := groups.get(f"{group}Sequence")) and name in items[0]:
            return items[0].get(name)
    return header.get(name)


def _frames(path: Path, header: Any) -> list[Frame]:
    frames, offsets = [], header.get("GridFrameOffsetVector")  # of a dose
    for number in range(int(header.get("NumberOfFrames") or 1)):
        slope, intercept = (
            _value(header, number, "PixelValueTransformation", f"Rescale{name}")
            for name in ("Slope", "Intercept")
        )
        position = _value(header, number, "PlanePosition", "ImagePositionPatient")
        directions = _value(header, number, "PlaneOrientation", "ImageOrientationPatient")
        if position and directions:
            position, directions = np.array(position, float), np.reshape(directions, (2, 3)) * 1.0
            if np.ndim(offsets) and number < len(offsets):
                position += (offsets[number] - offsets[0]) * np.cross(*directions)
        else:
            position = directions = None
        scaling = float(slope or header.get("DoseGridScaling") or 1), float(intercept or 0)
        instance = int(header.get("InstanceNumber") or 0)
        frames.append(Frame(path, number, instance, *scaling, position, directions))
    return frames


def _dtype(header: Any, frames: list[Frame]) -> np.dtype[Any]:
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


def _ordered(frames: list[Frame]) -> tuple[list[Frame], Shape]:
    """The frames in order, and the shape of their stack: times by depths, if each has all."""
    by_time = sorted(frames, key=lambda frame: (frame.instance, frame.number))
    by_depth = sorted(by_time, key=lambda frame: round(frame.depth / SAME_PLACE))
    places = [
        list(g) for _, g in itertools.groupby(by_depth, lambda f: round(f.depth / SAME_PLACE))
    ]
    if len({len(place) for place in places}) > 1:
        return by_depth, (len(frames),)
    shape = tuple(n for n in (len(places[0]), len(places)) if n > 1)
    ordered = [frame for time in zip(*places, strict=True) for frame in time]
    # One file keeps the order of its frames, unless it must be unravelled.
    return by_time if len(shape) < 2 and frames[0].path == frames[-1].path else ordered, shape


def _metadata(header: Any, slices: list[Frame]) -> Metadata:
    sizes = _value(header, 0, "PixelMeasures", "PixelSpacing") or header.get("ImagerPixelSpacing")
    spacing = {a: float(size) for a, size in zip("YX", sizes or (), strict=False) if size}
    if header.get("FrameTime"):
        spacing["T"] = float(header.FrameTime) / 1000
    metadata = Metadata(spacing or None, profile=header.get("ICCProfile"), lost=("DICOM tags",))
    first, positions = slices[0], [s.position for s in slices if s.position is not None]
    if first.directions is None or len(positions) < len(slices) or "X" not in spacing:
        return metadata
    thickness = float(_value(header, 0, "PixelMeasures", "SliceThickness") or 1)
    steps = (
        np.diff(positions, axis=0) if slices[1:] else np.cross(*first.directions)[None] * thickness
    )
    step, (across, down) = steps.mean(0), first.directions
    if np.abs(steps - step).max() > UNEVEN * np.linalg.norm(step):
        return dataclasses.replace(metadata, lost=(*metadata.lost, "uneven places of the slices"))
    affine = np.eye(4)
    affine[:3] = np.stack([down * spacing["Y"], across * spacing["X"], step, positions[0]], 1)
    spacing["Z"] = float(np.linalg.norm(step))
    return dataclasses.replace(metadata, spacing=spacing, affine=RAS_OF_LPS @ affine)


def _padding(header: Any) -> list[Array]:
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
    return (
        [ends.astype(int).clip(least, most)] if ends.min() <= most and ends.max() >= least else []
    )


def _stored_range(header: Any) -> tuple[int, int]:
    count = 2 ** int(header.BitsStored)
    return (-count // 2, count // 2 - 1) if header.PixelRepresentation == 1 else (0, count - 1)


def _in_units(header: Any, frame: Frame, values: Array) -> Array:
    """Stored `values` through the file's palette, table or rescaling."""
    from pydicom import pixels

    if header.PhotometricInterpretation == "PALETTE COLOR":
        return np.asarray(pixels.apply_color_lut(values, header)[..., :3])
    if "ModalityLUTSequence" in header:
        return np.asarray(pixels.apply_modality_lut(values, header))
    return values * frame.slope + frame.intercept


def _stored(header: Any, frame: Frame) -> Array:
    from pydicom import encaps, pixels

    syntax = header.file_meta.TransferSyntaxUID
    # From the path, pydicom reads only the one frame; but it needs the file to state its syntax.
    is_long = int(header.get("NumberOfFrames") or 1) > 1
    source = frame.path if is_long and header.preamble and not syntax.is_deflated else header
    try:
        return np.asarray(pixels.pixel_array(source, index=frame.number))
    except (RuntimeError, NotImplementedError) as error:
        if is_out_of_memory(error) or not syntax.is_compressed:
            raise
    if "JPEG" not in syntax.name:
        raise Refusal(f"{frame.path} is compressed as {syntax.name}, which cannot be decoded")
    # Without plug-ins, pydicom lacks JPEG-LS, lossless JPEG and JPEG of 12 bits.
    count = int(header.get("NumberOfFrames") or 1)
    data = encaps.get_frame(header.PixelData, frame.number, number_of_frames=count)
    codec = "jpegls" if "JPEG-LS" in syntax.name else "jpeg2k" if "2000" in syntax.name else "jpeg"
    values = np.asarray(getattr(imagecodecs, f"{codec}_decode")(data))
    if header.PixelRepresentation == 0 or values.dtype.kind == "i":
        return values
    spare = 8 * values.itemsize - header.BitsStored
    return (values << spare).view(f"i{values.itemsize}") >> spare
