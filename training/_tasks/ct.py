"""CT. A simulated scan has a parallel beam, and a measured one may have a fan or a cone."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Generator, Size, Tensor

from torchpd.operators import Mask, Operator, Radon
from torchpd.operators._axis import DOUBT, ends_of, find_axis
from torchpd.operators._scanner import Scanner
from torchpd.training._io import axes
from torchpd.training._io.errors import Refusal
from torchpd.training._io.images import centre_crop, resized
from torchpd.training._io.pixels import ALL, Array
from torchpd.training._io.raster import Raster, Say
from torchpd.training._messages import say
from torchpd.training._tasks.base import FileOptions, Measured, Task
from torchpd.training._tasks.optics import Optics
from torchpd.training._tasks.sinograms import counts_in_air, filled, line_integrals, showing_object

CLEARLY = 3.0  # tuned: the totals along the axis of angles are at least this much steadier
OVERHANG = 0.2  # tuned: of the peak; an end of the detector that reads more sees the object
FAN_OPTIONS = ("source_distance", "detector_distance", "centre_row")


@dataclass(frozen=True)
class CT(Task):
    """Images are `size` pixels square. A simulated scan has `angles` views over half a turn."""

    name = "ct"
    options = ("angles", "size", "centre", "arc", "air", "spacing", "clockwise", *FAN_OPTIONS)
    defaults = Task.defaults | {"noise": (25.0, 75.0), "smoothing": 0.0005}
    is_scan, takes_pairs, plane = True, False, "AX"

    angles: int = 20
    size: int = 48

    def operator(self, size: Size, generator: Generator, device: torch.device) -> Scanner:
        return Radon(self.size, self.angles)

    def cropped_to_fit(self, image: Tensor) -> Tensor:
        square = centre_crop(image, min(*image.shape[1:], 2 * self.size))
        return resized(square, (self.size, self.size)).clamp(0, 1)

    def with_axes(self, raster: Raster, options: FileOptions, note: Say) -> Raster:
        """Finds the axis of angles from the fact that every view has the same total."""
        if options.axes is not None or "A" in raster.axes or len(raster.shape) < 2:
            return axes.named(raster, options.axes, note, needed=self.plane)
        if raster.colours is not None:
            raise Refusal(f"{raster.path} is in colour; name the axes of its sinogram with `axes`")
        if options.source_distance is not None and len(raster.shape) > 2:
            raise Refusal(
                f"{raster.path} has shape {raster.shape}; name its axes with `axes`: AZX for a "
                "cone's projections, ZAX for its rows' sinograms, or QAX for separate fans"
            )
        names = raster.axes or "YX".rjust(len(raster.shape), "Z" if len(raster.shape) == 3 else "Q")
        planes = raster.replace(axes=names).arranged("YX")
        middle = tuple(n // 2 for n in planes.shape[:-2])
        plane = filled(planes.pixels.read(middle + (ALL,) * 2).real)
        by_row, by_column = (plane.mean(axis).std() for axis in (1, 0))
        upright, turned = names.replace("Y", "A"), names.translate(str.maketrans("YX", "XA"))
        if by_column * CLEARLY < by_row:
            note(f"{raster.path}: its views are its columns, as in scikit-image (`axes` {turned})")
            return raster.replace(axes=turned)
        if by_row * CLEARLY < by_column or _default_size(plane.shape[1]) is not None:
            return raster.replace(axes=upright)
        raise Refusal(
            f"{raster.path} has shape {raster.shape}; say whether its views are its rows, with "
            f"`axes` {upright}, or its columns, with `axes` {turned}"
        )

    def for_file(self, raster: Raster, planes: Iterable[Array], options: FileOptions) -> "CT":
        plane = showing_object(planes)
        (views, detectors), stated = plane.shape, raster.scan and raster.scan.angles
        if stated is not None and options.arc is not None:
            raise Refusal(f"{raster.path} states its angles, so `arc` does not apply")
        optics = Optics.of(raster, options)
        is_parallel = optics.source is None
        arc = math.radians((180 if is_parallel else 360) if options.arc is None else options.arc)
        angles = torch.from_numpy(np.arange(views) * arc / views if stated is None else stated)
        angles = -angles if options.clockwise else angles
        # scikit-image rotates about the centre of a pixel, so its images need an odd side.
        is_on_pixel = is_parallel and raster.axes.index("X") < raster.axes.index("A")
        is_own = is_parallel and raster.scan is None and not is_on_pixel
        air = _air(raster, plane, options.air)
        lines = torch.from_numpy(filled(line_integrals(plane, air))).double()
        usual = detectors // 2 if is_on_pixel else (detectors - 1) / 2
        centre = options.centre
        if centre is None or isinstance(centre, str):
            # A file that does not come from a scanner has its axis at the usual place.
            is_usual = centre is None and raster.scan is None
            centre = _centre(raster, lines, angles, optics, usual if is_usual else None)
        is_cut = ends_of(lines)[0].mean(0) > OVERHANG * lines.mean(0).max()
        size = options.size or (is_own and _default_size(detectors))
        if not size:
            # Over a whole turn, the detector need only see half of the object.
            is_halved = is_cut.any() and angles.max() - angles.min() > 1.5 * math.pi
            size = round(2 * max(centre, detectors - centre)) if is_halved else detectors
            if raster.scan is None or is_halved:
                say(f"{raster.path}: the image is {size} pixels wide; `size` sets it")
        if is_cut.all():
            say(
                f"{raster.path}: neither end of the detector reads as air; `size` can make room "
                "for a wider object, and `air` converts raw counts"
            )
        scanner = optics.scanner(size | is_on_pixel, angles, detectors, centre)
        if optics.pixel is not None:
            say(f"{raster.path}: a pixel is {optics.pixel:.4g} mm wide, and its value is per mm")
        kind = _ScannedCT if optics.rows is None else _ConeCT
        return kind(size=size, scanner=scanner, optics=optics, air=air)

    def result_axes(self, names: str) -> str:
        return names.replace("A", "").replace("X", "") + "YX"


@dataclass(frozen=True, kw_only=True)
class _ScannedCT(CT):
    """With the geometry of one file. `scanner` may take images one pixel wider than `size`."""

    scanner: Scanner
    optics: Optics
    air: Array | float | None  # what the detectors read in air, if the file holds counts

    def operator_in_file(self, y: Tensor, given: Measured) -> Operator:
        if given.mask is None:
            return self.scanner
        return Mask(given.mask[None].to(y.device)) @ self.scanner

    def direct_image(self, path: Path, block: Array, is_3d: bool, device: torch.device) -> Tensor:
        y = torch.from_numpy(filled(block))[None].float().to(device)
        return self.scanner.filtered_backprojection(y).clamp(min=0)

    def result_of(self, x: Tensor) -> Tensor:
        return x[..., : self.size, : self.size]

    def measurements_in(self, raster: Raster, block: Array) -> Array:
        return line_integrals(block, self.air) / (self.optics.pixel or 1)

    def spacing_in(self, raster: Raster) -> Mapping[str, float] | None:
        if self.optics.pixel is None:
            return None if self.optics.rows else raster.metadata.spacing
        return dict.fromkeys("ZYX" if "Z" in raster.axes else "YX", self.optics.pixel)


@dataclass(frozen=True)
class _ConeCT(_ScannedCT):
    """The result has a slice for each row of the detector."""

    axis_of_views = -3

    def measurements_in(self, raster: Raster, block: Array) -> Array:
        return np.ascontiguousarray(super().measurements_in(raster, block).swapaxes(-3, -2))

    def result_of(self, x: Tensor) -> Tensor:
        before, after = self.optics.margins(self.size)
        return x[..., before : x.shape[-3] - after, :, :]


def _air(raster: Raster, plane: Array, given: float | None) -> Array | float | None:
    if raster.scan is not None and raster.scan.has_integrals:
        if given is not None:
            raise Refusal(f"{raster.path} has a white field, so `air` does not apply")
        return None
    if given is not None:
        return given or None
    if (air := counts_in_air(plane, raster.path)) is not None:
        say(
            f"{raster.path}: air is brightest, so these are counts, and their logarithm is taken; "
            f"air reads {air.mean():.4g}, and `air` sets that (0 for line integrals)"
        )
    elif plane.max() > 255 and np.array_equal(plane, np.rint(plane)):
        say(f"{raster.path}: its whole numbers are taken as line integrals; `air` converts counts")
    return air


def _centre(
    raster: Raster, lines: Tensor, angles: Tensor, optics: Optics, usual: float | None
) -> float:
    """The detector under the rotation axis. A `usual` place is kept, and only checked."""
    found, is_sure = find_axis(lines, angles, optics.source) if len(lines) >= 3 else (0, False)
    centre = float(found)
    if usual is not None:
        if is_sure and abs(centre - usual) > 1:
            say(
                f"{raster.path}: the rotation axis seems to be at detector {centre:.2f}, and not "
                "in the middle; `centre` auto takes that"
            )
        return usual
    if not is_sure:
        raise Refusal(f"{raster.path}: {DOUBT}; give the detector under it with `centre`")
    say(f"{raster.path}: the rotation axis is at detector {centre:.2f}; `centre` sets it")
    return centre


def _default_size(detectors: int) -> int | None:
    """The side of the image for which `Radon` has that many detectors by default, if any."""
    size = int((detectors - 2) / math.sqrt(2))
    return size if size >= 1 and math.ceil(math.hypot(size, size)) + 2 == detectors else None
