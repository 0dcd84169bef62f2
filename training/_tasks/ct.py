"""Parallel-beam CT: the operator is the Radon transform."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpd.operators import (
    Radon,
    estimate_centre,
)
from torchpd.training._io import axes
from torchpd.training._io.errors import Refusal
from torchpd.training._io.images import centre_crop, resized
from torchpd.training._io.pixels import ALL, Array
from torchpd.training._io.raster import Raster, Say
from torchpd.training._tasks.base import FileOptions, Task

CLEARLY = 3.0  # tuned: the totals along the axis of angles are at least this much steadier


@dataclass(frozen=True)
class CT(Task):
    """Images are `size` pixels square. A simulated scan has `angles` views over half a turn."""

    name = "ct"
    options = ("angles", "size", "centre", "arc")
    defaults = Task.defaults | {"noise": (25.0, 75.0), "smoothing": 0.0005}
    is_scan, takes_pairs, plane = True, False, "AX"

    angles: int = 20
    size: int = 48

    def operator(
        self, size: tuple[int, ...], generator: torch.Generator, device: torch.device
    ) -> Radon:
        return Radon(self.size, self.angles)

    def cropped_to_fit(self, image: Tensor) -> Tensor:
        square = centre_crop(image, min(*image.shape[1:], 2 * self.size))
        return resized(square, (self.size, self.size))

    def with_axes(self, raster: Raster, options: FileOptions, say: Say) -> Raster:
        """Finds the axis of angles from the fact that every view has the same total."""
        if options.axes is not None or "A" in (raster.axes or "") or len(raster.shape) < 2:
            return axes.named(raster, options.axes, say, needed=self.plane)
        if raster.colours is not None:
            raise Refusal(f"{raster.path} is in colour; name the axes of its sinogram with `axes`")
        names = raster.axes or "YX".rjust(len(raster.shape), "Z" if len(raster.shape) == 3 else "Q")
        planes = raster.replace(axes=names).arranged("YX")
        middle = tuple(n // 2 for n in planes.shape[:-2])
        plane = np.nan_to_num(planes.pixels.read(middle + (ALL,) * 2).real.astype(float))
        by_row, by_column = (plane.mean(axis).std() for axis in (1, 0))
        upright, turned = names.replace("Y", "A"), names.translate(str.maketrans("YX", "XA"))
        if by_column * CLEARLY < by_row:
            say(f"{raster.path}: its views are its columns, as in scikit-image (`axes` {turned})")
            return raster.replace(axes=turned)
        if by_row * CLEARLY < by_column or _default_size(plane.shape[1]) is not None:
            return raster.replace(axes=upright)
        raise Refusal(
            f"{raster.path} has shape {raster.shape}; say whether its views are its rows, with "
            f"`axes` {upright}, or its columns, with `axes` {turned}"
        )

    def for_file(self, raster: Raster, plane: Tensor, options: FileOptions, say: Say) -> "CT":
        (views, detectors), stated = plane.shape, raster.scan and raster.scan.angles
        if stated is not None and options.arc is not None:
            raise Refusal(f"{raster.path} states its angles, so `arc` does not apply")
        arc = math.radians(180 if options.arc is None else options.arc)
        angles = torch.from_numpy(np.arange(views) * arc / views if stated is None else stated)
        # scikit-image rotates about the centre of a pixel, so its images need an odd side.
        is_on_pixel = raster.names.index("X") < raster.names.index("A")
        is_own = raster.scan is None and not is_on_pixel
        size = options.size or (is_own and _default_size(detectors)) or detectors
        centre = options.centre
        if centre == "auto" or (centre is None and raster.scan is not None):
            centre = estimate_centre(plane.float()[None, None], angles).item()
            say(f"{raster.path}: the rotation axis is at detector {centre:.2f}; `centre` sets it")
        elif centre is None and is_on_pixel:
            centre = detectors // 2
        if options.size is None and raster.scan is None and size == detectors:
            say(
                f"{raster.path}: the image is as wide as the detector, {size} pixels; "
                "`size` sets it"
            )
        assert not isinstance(centre, str)
        radon = Radon(size | is_on_pixel, angles, detectors, centre=centre)
        return _ScannedCT(size=size, radon=radon)

    def direct_image(
        self, raster: Raster, block: Array, is_3d: bool, device: torch.device
    ) -> Tensor:
        radon = self.operator((self.size, self.size), torch.Generator(), device)
        return radon.filtered_backprojection(torch.tensor(block)[None].float().to(device)).clamp(
            min=0
        )

    def result_of(self, x: Tensor) -> Tensor:
        return x[..., : self.size, : self.size]

    def result_axes(self, names: str) -> str:
        return names.replace("A", "").replace("X", "") + "YX"


@dataclass(frozen=True)
class _ScannedCT(CT):
    """With the geometry of one file. `radon` may take images one pixel wider than `size`."""

    radon: Radon = dataclasses.field(kw_only=True)

    def operator(
        self, size: tuple[int, ...], generator: torch.Generator, device: torch.device
    ) -> Radon:
        return self.radon


def _default_size(detectors: int) -> int | None:
    """The side of the image for which `Radon` has that many detectors by default, if any."""
    size = int((detectors - 2) / math.sqrt(2))
    return size if size >= 1 and math.ceil(math.hypot(size, size)) + 2 == detectors else None
