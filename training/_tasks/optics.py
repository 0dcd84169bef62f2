"""The beam of a measured CT scan, as the command's flags state it."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchpd.operators import ConeBeam, Radon
from torchpd.training._io.errors import Refusal
from torchpd.training._io.raster import Raster
from torchpd.training._tasks.base import FileOptions


@dataclass(frozen=True)
class Optics:
    """Lengths are in pixels, and a pixel is as wide as a detector appears at the rotation axis.

    A parallel beam has no `source` distance, and only a cone has `rows`. `pixel` is in
    millimetres, if that is known.
    """

    pixel: float | None = None
    source: float | None = None
    rows: int | None = None
    centre_row: float = 0.0

    @classmethod
    def of(cls, raster: Raster, options: FileOptions) -> "Optics":
        source, detector = options.source_distance, options.detector_distance
        rows = raster.size("Z")
        if (source is None) != (detector is None):
            raise Refusal(
                "a fan or a cone needs both `source_distance` and `detector_distance`, "
                "each from the rotation axis"
            )
        if options.centre_row is not None and (source is None or rows == 1):
            raise Refusal("`centre_row` is for a cone: `source_distance`, and rows named Z")
        if source is None or detector is None:
            return cls(options.spacing)
        pitch = (options.spacing or 1) * source / (source + detector)
        pixel = options.spacing and pitch
        if rows == 1:
            return cls(pixel, source / pitch)
        if not options.volume:
            raise Refusal(
                f"{raster.path} has {rows} rows of detectors, and a cone needs `volume`; if each "
                f"row is a fan of its own, say so with `axes` {raster.axes.replace('Z', 'Q')}"
            )
        middle = (rows - 1) / 2 if options.centre_row is None else options.centre_row
        return cls(pixel, source / pitch, rows, middle)

    def margins(self, size: int) -> tuple[int, int]:
        """How many slices a cone's rays cross before the first row's slice, and after the last's.

        An object may be longer than the detector, so the volume must hold these too.
        """
        assert self.rows is not None and self.source is not None
        climb, ends = size / 2 / self.source, (self.centre_row, self.rows - 1 - self.centre_row)
        return math.ceil(abs(ends[0]) * climb), math.ceil(abs(ends[1]) * climb)

    def scanner(self, size: int, angles: Tensor, detectors: int, centre: float) -> Radon | ConeBeam:
        if self.source is not None and self.source <= size / math.sqrt(2) + 1:
            raise Refusal(
                f"the source lies within the image, {self.source:.3g} of its {size} pixels from "
                "the axis; with distances in mm, give the width of a detector as `spacing`"
            )
        if self.rows is None or self.source is None:
            return Radon(size, angles, detectors, centre=centre, source_distance=self.source)
        before, after = self.margins(size)
        return ConeBeam(
            (before + self.rows + after, size, size),
            angles,
            (self.rows, detectors),
            source_distance=self.source,
            centre=centre,
            centre_row=self.centre_row,
            offset=((self.rows - 1 + after - before) / 2 - self.centre_row, 0, 0),
        )
