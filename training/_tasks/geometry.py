"""The layout and the scanner of a sinogram, from its file, the flags and its own values."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpd.operators import Radon, estimate_centre
from torchpd.training._io import axes
from torchpd.training._io.errors import Refusal
from torchpd.training._io.pixels import ALL
from torchpd.training._io.raster import Raster, Say

CLEARLY = 3.0  # how much steadier the views' totals must be along one axis, to tell it by that


class Geometry(NamedTuple):
    """The flags of a parallel beam. `arc` is in degrees, and `centre` may be "auto"."""

    size: int | None = None
    centre: float | str | None = None
    arc: float | None = None


class Scanner(NamedTuple):
    """The images are the first `size` rows and columns of those that `radon` takes."""

    radon: Radon
    size: int


def with_views(raster: Raster, given: str | None, say: Say) -> Raster:
    """`raster` with an axis of angles. Every view of an object has the same total."""
    if given is not None or "A" in (raster.axes or "") or len(raster.shape) < 2:
        return axes.named(raster, given, "ct", say)
    if raster.colours is not None:
        raise Refusal(f"{raster.path} is in colour; name the axes of its sinogram with --axes")
    names = raster.axes or "YX".rjust(len(raster.shape), "Z" if len(raster.shape) == 3 else "Q")
    planes = raster.replace(axes=names).arranged("YX")
    middle = tuple(n // 2 for n in planes.shape[:-2])
    plane = np.nan_to_num(planes.pixels.read(middle + (ALL,) * 2).real.astype(float))
    by_row, by_column = (plane.mean(axis).std() for axis in (1, 0))
    if by_column * CLEARLY < by_row:
        turned = names.translate(str.maketrans("YX", "XA"))
        say(f"{raster.path}: its views are its columns, as in scikit-image (--axes {turned})")
        return raster.replace(axes=turned)
    if by_row * CLEARLY < by_column or _spanned(plane.shape[1]) is not None:
        return raster.replace(axes=names.replace("Y", "A"))
    raise Refusal(
        f"{raster.path} has shape {raster.shape}; say whether its views are its rows, with --axes "
        f"{names.replace('Y', 'A')}, or its columns, with --axes "
        f"{names.translate(str.maketrans('YX', 'XA'))}"
    )


def scanner_for(raster: Raster, sinogram: Tensor, flags: Geometry, say: Say) -> Scanner:
    """For a file, of which `sinogram` `(A, X)` is a slice."""
    (views, detectors), stated = sinogram.shape, raster.scan and raster.scan.angles
    if stated is not None and flags.arc is not None:
        raise Refusal(f"{raster.path} states its angles, so --arc does not apply")
    arc = math.radians(180 if flags.arc is None else flags.arc)
    angles = torch.from_numpy(np.arange(views) * arc / views if stated is None else stated)
    # scikit-image turns about a pixel and a detector, where an even count has a gap at its middle.
    is_on_pixel = raster.names.index("X") < raster.names.index("A")
    is_own = raster.scan is None and not is_on_pixel
    size = flags.size or (is_own and _spanned(detectors)) or detectors
    centre = flags.centre
    if centre == "auto" or (centre is None and raster.scan is not None):
        centre = estimate_centre(sinogram[None, None], angles).item()
        say(f"{raster.path}: the rotation axis is at detector {centre:.2f}; --centre sets it")
    elif centre is None and is_on_pixel:
        centre = detectors // 2
    if flags.size is None and raster.scan is None and size == detectors:
        say(f"{raster.path}: the image is as wide as the detector, {size} pixels; --size sets it")
    assert not isinstance(centre, str)
    return Scanner(Radon(size | is_on_pixel, angles, detectors, centre=centre), size)


def _spanned(detectors: int) -> int | None:
    """The side of the image for which `Radon` has that many detectors by default, if any."""
    size = int((detectors - 2) / math.sqrt(2))
    return size if size >= 1 and math.ceil(math.hypot(size, size)) + 2 == detectors else None
