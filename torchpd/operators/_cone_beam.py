"""Computed tomography of volumes, with a cone beam."""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchpd._core.batch import Scalar, constant
from torchpd._core.checks import check_count
from torchpd.operators._backprojection import backprojection_tables
from torchpd.operators._beam import Beam
from torchpd.operators._line_sums import numbers
from torchpd.operators._scanner import Scanner, as_length

Entry = TypeVar("Entry")


class ConeBeam(Scanner):
    """The line integrals of a cone-beam CT scan, with a circular orbit and a flat detector.

    It maps `(B, C, D, H, W)` to `(B, C, angles, rows, columns)`, and frames `(B, C, T, D, H, W)`
    likewise. The volume turns about its axis `D`, along which the row number grows. Each row is a
    fan beam as in `Radon`, in its own tilted plane. Lengths may be in any one unit, such as mm;
    the volume is then the attenuation for that unit. By default the unit is a voxel.

    No matrix is stored, and the adjoint is the exact transpose. Gradients reach `angles` and
    `centre`.

    Args:
        size: The side of a cube of voxels, or `(D, H, W)`.
        angles: Radians, `(A,)` or `(B, A)`. Or a count, spread over a whole turn. At angle 0 the
            central ray runs along the axis `H`.
        detectors: `(rows, columns)`. By default, enough to see the whole volume.
        source_distance: The distance from the source to the rotation axis.
        detector_distance: The distance from the rotation axis to the detector.
        spacing: The distance between two detectors: a number, or that of rows and that of columns.
        centre: The column on which the rotation axis falls, a number or `(B,)`. By default
            `(columns − 1)/2`.
        centre_row: The row that lies in the plane of the orbit. By default `(rows − 1)/2`.
        voxel_size: A voxel's side, or its lengths along `(D, H, W)`. The last two must be equal.
        offset: How far along `(D, H, W)` the volume's middle is from the middle of the orbit.

    Example:
        >>> scanner = ConeBeam(8, 12, (10, 14), source_distance=30.0, detector_distance=10.0)
        >>> scanner(torch.ones(1, 1, 8, 8, 8)).shape
        torch.Size([1, 1, 12, 10, 14])
    """

    source_distance: float

    def __init__(
        self,
        size: int | Sequence[int],
        angles: int | Tensor,
        detectors: int | Sequence[int] | None = None,
        *,
        source_distance: float,
        detector_distance: float = 0.0,
        spacing: float | Sequence[float] = 1.0,
        centre: Scalar | None = None,
        centre_row: float | None = None,
        voxel_size: float | Sequence[float] = 1.0,
        offset: Sequence[float] = (0.0, 0.0, 0.0),
    ) -> None:
        self.size = _each("size", size, "D, H, W", check_count)
        self.spacing = _each("spacing", spacing, "rows, columns", _positive)
        self.voxel_size = _each("voxel_size", voxel_size, "D, H, W", _positive)
        self.offset = _each("offset", offset, "D, H, W", _finite)
        self.centre_row = None if centre_row is None else _finite("centre_row", centre_row)
        if not math.isclose(*self.voxel_size[1:], rel_tol=1e-6):
            raise ValueError(f"voxel_size must be the same along H and W, got {self.voxel_size}")
        axes = zip(self.size, self.voxel_size, self.offset, strict=True)
        top, *corner = (n * length / 2 + abs(shift) for n, length, shift in axes)
        radius, source = math.hypot(*corner), _positive("source_distance", source_distance)
        self._set_orbit(angles, centre, source, detector_distance, radius + self.voxel_size[2])
        if detectors is None:
            tangents = top / (source - radius), radius / math.sqrt(source**2 - radius**2)
            detectors = [
                math.ceil(2 * tangent * (source + self.detector_distance) / length) + 2
                for tangent, length in zip(tangents, self.spacing, strict=True)
            ]
        self.detectors = _each("detectors", detectors, "rows, columns", check_count)

    @property
    def _sinogram_size(self) -> tuple[int, ...]:
        return self.angles.shape[-1], *self.detectors

    @property
    def _constants(self) -> tuple[float, ...]:
        distances = self.source_distance, self.detector_distance
        return *distances, self._level, *self.spacing, *self.voxel_size, *self.offset

    @property
    def _level(self) -> float:
        return (self.detectors[0] - 1) / 2 if self.centre_row is None else self.centre_row

    def _pitches(self) -> list[float]:
        """The `spacing` as the rays see it at the rotation axis."""
        magnification = 1 + self.detector_distance / self.source_distance
        return [length / magnification for length in self.spacing]

    def _beam(self) -> Beam:
        """The fan in the plane of the orbit, in pixels."""
        side, (_, height, width), (_, down, across) = self.voxel_size[2], self.size, self.offset
        optics = self._pitches()[1] / side, side / self.source_distance
        offset = down / side, across / side
        return Beam((height, width), *self._orbit(), self.detectors[1], *optics, offset)

    def _with_rows(self, views: Tensor, beam: Beam) -> Tensor:
        """A fan's `views` with the three more entries of `cone_sums`."""
        rise = beam.depths() * (self._pitches()[0] / self.voxel_size[0])
        middle = (self.size[0] - 1) / 2 - self.offset[0] / self.voxel_size[0]
        more = [rise, torch.full_like(rise, self._level), torch.full_like(rise, middle)]
        return torch.cat([views, constant(torch.cat(more, 2), views)], 2)

    def _tilts(self, beam: Beam) -> Tensor:
        """What each ray's tilt makes of a step in the fan: `(G, 1, 1, rows, columns)`."""
        t = beam.crossings()
        rows = numbers(self.detectors[0], t)
        slopes = (rows - self._level) * (self._pitches()[0] / self.source_distance)
        tilts = self.voxel_size[2] * (1 + slopes**2 / (1 + (beam.bend * t) ** 2)).sqrt()
        return tilts[:, None, None]

    def _tables(self, like: Tensor) -> list[Tensor]:
        beam = self._beam()
        rays, steps = beam.rays()
        tables = rays, self._with_rows(beam.views(), beam), steps[:, :, :, None], self._tilts(beam)
        return [constant(table, like) for table in tables]

    def _backprojection_tables(self, like: Tensor) -> list[Tensor]:
        beam = self._beam()
        views, seen, weights = backprojection_tables(beam, like)
        cosines = constant(1 / self._tilts(beam), like).expand(-1, -1, views.shape[1], -1, -1)
        return [self._with_rows(views, beam), seen[:, :, None], weights[:, :, :, None], cosines]


def _each(
    name: str, value: Any, axes: str, check: Callable[[str, object], Entry]
) -> tuple[Entry, ...]:
    """An entry for each of the `axes`, from those or from one number for all."""
    count = len(axes.split())
    entries = value.tolist() if hasattr(value, "tolist") else value
    entries = entries if isinstance(entries, Sequence) else [entries] * count
    if getattr(value, "requires_grad", False):
        raise TypeError(f"{name} must be constant, got a tensor that requires a gradient")
    if len(entries) != count:
        raise ValueError(f"{name} must be a number or ({axes}), got {value}")
    return tuple(check(name, entry) for entry in entries)


def _positive(name: str, value: object) -> float:
    return as_length(name, value, positive=True)


def _finite(name: str, value: object) -> float:
    if not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, got {value!r}")
    return float(value)
