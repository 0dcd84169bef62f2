"""The frames of DICOM files: where and when each was taken, their order, and their grid."""

from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchpd.training._io.pixels import Array, Shape
from torchpd.training._io.raster import Metadata

if TYPE_CHECKING:
    from pydicom import Dataset

RAS_OF_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
# Tolerances, chosen to lie above the rounding of the decimal text in which tags are stored.
SAME_PLACE = 1e-3  # millimetres
SAME_DIRECTION = 0.01  # of a cosine
UNEVEN = 0.02  # of the step between slices, or between times
# The numbers that order the frames at one place, the most trusted first. A trigger's delay starts
# again at each heartbeat, so it only orders frames that share the time of their acquisition.
ORDER = ("phase", "reference", "acquisition", "clock", "trigger", "slice", "indices", "instance")
TIMES = ("reference", "clock", "trigger")  # those that are in seconds


@dataclass(frozen=True)
class Frame:
    """One image of a file.

    `directions` `(2, 3)` are those along a row and down a column. `ranks` has those numbers of
    `ORDER` that the file states.
    """

    path: Path
    number: int
    ranks: dict[str, Any]
    slope: float
    intercept: float
    position: Array | None
    directions: Array | None

    @property
    def depth(self) -> float:
        if self.position is None or self.directions is None:
            return 0.0
        return float(self.position @ np.cross(*self.directions))


def frame_count(header: "Dataset") -> int:
    return int(header.get("NumberOfFrames") or 1)


def frames_of(path: Path, header: "Dataset") -> list[Frame]:
    frames, offsets = [], header.get("GridFrameOffsetVector")  # of a dose
    for number in range(frame_count(header)):
        slope = _value(header, number, "PixelValueTransformation", "RescaleSlope")
        intercept = _value(header, number, "PixelValueTransformation", "RescaleIntercept")
        position = _value(header, number, "PlanePosition", "ImagePositionPatient")
        directions = _value(header, number, "PlaneOrientation", "ImageOrientationPatient")
        if position and directions:
            position, directions = np.array(position, float), np.reshape(directions, (2, 3)) * 1.0
            if np.ndim(offsets) and number < len(offsets):
                position += (offsets[number] - offsets[0]) * np.cross(*directions)
        else:
            position = directions = None
        scaling = float(slope or header.get("DoseGridScaling") or 1), float(intercept or 0)
        frames.append(Frame(path, number, _ranks(header, number), *scaling, position, directions))
    return frames


def pixel_spacing(header: "Dataset") -> dict[str, float]:
    sizes = _value(header, 0, "PixelMeasures", "PixelSpacing") or header.get("ImagerPixelSpacing")
    return {axis: float(size) for axis, size in zip("YX", sizes or (), strict=False) if size}


def stacked(header: "Dataset", frames: list[Frame]) -> tuple[list[Frame], str, Shape]:
    """The frames in order, and the axes and shape of their stack: times by depths, if it can be."""
    stated = _shared(frames, ORDER)
    frames = sorted(frames, key=lambda f: (*(f.ranks[name] for name in stated), f.number))
    places = _places(frames)
    if len({len(place) for place in places}) > 1:
        return [frame for place in places for frame in place], "Z", (len(frames),)
    if len(frames) == 1:
        return frames, "", ()
    if len(places) == 1:
        return frames, "T" if _is_timed(header, frames) else "Q", (len(frames),)
    ordered = [frame for time in zip(*places, strict=True) for frame in time]
    if len(places[0]) > 1:
        return ordered, "TZ", (len(places[0]), len(places))
    # One file that is in order from its other end stays as it is.
    is_reversed = [frame.number for frame in ordered[::-1]] == list(range(len(frames)))
    return ordered[::-1] if is_reversed else ordered, "Z", (len(frames),)


def grid_of(header: "Dataset", frames: list[Frame], axes: str, shape: Shape) -> Metadata:
    """The spacing of a stack, and its affine if one puts every frame where it was taken."""
    spacing, depth = pixel_spacing(header), shape[-1] if "Z" in axes else 1
    if "T" in axes and (interval := _interval(header, frames[::depth])):
        spacing["T"] = interval
    positions = np.array([frame.position for frame in frames if frame.position is not None])
    directions = frames[0].directions
    if directions is None or len(positions) < len(frames) or not {"Y", "X"} <= set(spacing):
        return Metadata(spacing or None)
    if depth > 1:
        step = (positions[depth - 1] - positions[0]) / (depth - 1)
    else:
        thickness = _value(header, 0, "PixelMeasures", "SliceThickness")
        step = np.cross(*directions) * float(thickness or 1)
    # Against the grid, and not step by step, since small differences add up over a long series.
    grid = positions[0] + np.outer(np.arange(len(frames)) % depth, step)
    if np.abs(positions - grid).max() > UNEVEN * np.linalg.norm(step) or not _parallel(frames):
        lost = "uneven places of the slices, so it gives them no position or orientation"
        return Metadata(spacing, lost=(lost,))
    affine, (across, down) = np.eye(4), directions
    affine[:3] = np.stack([down * spacing["Y"], across * spacing["X"], step, positions[0]], 1)
    return Metadata(spacing | {"Z": float(np.linalg.norm(step))}, RAS_OF_LPS @ affine)


def _value(header: "Dataset", frame: int, group: str, name: str) -> Any:
    """An attribute of one frame. An enhanced file keeps it in a functional `group`."""
    own = header.get("PerFrameFunctionalGroupsSequence") or []
    for groups in (*own[frame : frame + 1], *(header.get("SharedFunctionalGroupsSequence") or [])):
        if (items := groups.get(f"{group}Sequence")) and name in items[0]:
            return items[0].get(name)
    return header.get(name)


def _ranks(header: "Dataset", frame: int) -> dict[str, Any]:
    def number(group: str, *names: str, unit: float = 1) -> float | None:
        values = (_value(header, frame, group, name) for name in names)
        return next((unit * value for value in values if isinstance(value, int | float)), None)

    indices = _value(header, frame, "FrameContent", "DimensionIndexValues")
    triggers = "NominalCardiacTriggerDelayTime", "TriggerTime"
    ranks = {
        "phase": number("FrameContent", "TemporalPositionIndex", "TemporalPositionIdentifier"),
        "reference": number("FrameContent", "FrameReferenceTime", unit=1e-3),
        "acquisition": number("FrameContent", "AcquisitionNumber"),
        "clock": _clock(header, frame),
        "trigger": number("CardiacSynchronization", *triggers, unit=1e-3),
        "slice": number("FrameContent", "InStackPositionNumber"),
        "indices": None if indices is None else tuple(np.ravel(indices)),
        "instance": number("FrameContent", "InstanceNumber") or 0,
    }
    return {name: rank for name, rank in ranks.items() if rank is not None}


def _clock(header: "Dataset", frame: int) -> float | None:
    """When the frame was acquired, in seconds."""
    from pydicom.valuerep import DA, DT, TM

    names = "FrameAcquisitionDateTime", "AcquisitionDateTime"
    stated = next(filter(None, (_value(header, frame, "FrameContent", n) for n in names)), None)
    try:
        time: Any = DT(stated) if stated else TM(header.get("AcquisitionTime") or "")
        day = time if stated else DA(header.get("AcquisitionDate") or "") or date.min
    except (ValueError, TypeError):  # anonymisers leave all sorts of text
        return None
    if time is None:
        return None
    hours = 24 * (day.toordinal() - date(2000, 1, 1).toordinal()) + time.hour
    return float(60 * (60 * hours + time.minute) + time.second + time.microsecond / 1e6)


def _shared(frames: list[Frame], names: tuple[str, ...]) -> list[str]:
    return [name for name in names if all(name in frame.ranks for frame in frames)]


def _parallel(frames: list[Frame]) -> bool:
    directions = [frame.directions for frame in frames if frame.directions is not None]
    return len(directions) == len(frames) and np.ptp(directions, axis=0).max() <= SAME_DIRECTION


def _places(frames: list[Frame]) -> list[list[Frame]]:
    """The frames at each depth, in their given order. Only parallel frames share a depth axis."""
    if not _parallel(frames):
        return [frames]
    depths = np.array([frame.depth for frame in frames])
    order = depths.argsort()
    starts = np.flatnonzero(np.diff(depths[order]) > SAME_PLACE) + 1
    return [[frames[n] for n in sorted(place)] for place in np.split(order, starts)]


def _is_timed(header: "Dataset", frames: list[Frame]) -> bool:
    """Whether frames at one place follow each other in time."""
    ranks = ({frame.ranks[name] for frame in frames} for name in _shared(frames, ("phase", *TIMES)))
    return (
        "FrameTime" in header
        or "FrameTimeVector" in header
        or any(len(distinct) == len(frames) for distinct in ranks)
        or (_parallel(frames) and bool(_repetition(header)))
    )


def _repetition(header: "Dataset") -> float | None:
    """In milliseconds."""
    time = _value(header, 0, "MRTimingAndRelatedParameters", "RepetitionTime")
    return float(time) if time else None


def _interval(header: "Dataset", frames: list[Frame]) -> float | None:
    """The seconds from each of `frames` to the next."""
    if header.get("FrameTime"):
        return float(header.FrameTime) / 1000
    stated = float(header.get("TemporalResolution") or _repetition(header) or 0) / 1000
    # A sequence may repeat many times for one image, so the frames' own times overrule it.
    for name in _shared(frames, TIMES):
        steps = np.diff([frame.ranks[name] for frame in frames])
        step = float(steps.mean())
        if step > 0 and np.abs(steps - step).max() <= 2 * UNEVEN * step:
            return stated if abs(stated - step) <= UNEVEN * step else round(step, 6)
    return stated or None
