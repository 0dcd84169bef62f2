"""Computed tomography, with a parallel or a fan beam."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpd._core.batch import Pair, Scalar, constant
from torchpd._core.checks import check_count
from torchpd._core.devices import matmul
from torchpd.operators._backprojection import backprojection_tables
from torchpd.operators._beam import Beam
from torchpd.operators._scanner import Scanner, as_length
from torchpd.operators._scanner import _Store as _Store  # stored pickles look for it here

MOST_RAYS_FOR_A_PROX = 2048  # tuned: the prox factors a dense matrix with a row for each ray


class Radon(Scanner):
    """The line integrals of a parallel-beam or fan-beam CT scan, by Joseph's method.

    It maps `(B, C, H, W)` to `(B, C, angles, detectors)`, and a stack of slices `(B, C, Z, H, W)`
    to `(B, C, Z, angles, detectors)`. Lengths are in pixels, and the image turns about its middle.

    No matrix is stored, and the adjoint is the exact transpose. Gradients reach `angles` and
    `centre`. With up to 2,048 rays in all, least squares has an exact prox.

    Args:
        size: The side of a square image, or `(H, W)`.
        angles: Radians, `(A,)` or `(B, A)`. Or a count, spread over half a turn, or over a whole
            turn for a fan. At angle 0 the rays run down the columns.
        detectors: How many detectors lie on the line. By default, enough to see the whole image.
        spacing: The distance between two detectors.
        centre: The detector on which the rotation axis falls, a number or `(B,)`. By default
            `(detectors − 1)/2`.
        source_distance: The distance from the source to the axis. Giving it makes the beam a fan.
        detector_distance: For a fan, the distance from the axis to the detector.

    Example:
        >>> scanner = Radon(16, angles=12, detectors=24)
        >>> scanner(torch.ones(1, 1, 16, 16)).shape
        torch.Size([1, 1, 12, 24])
    """

    size: tuple[int, int]
    spacing = 1.0

    def __init__(
        self,
        size: int | tuple[int, int],
        angles: int | Tensor,
        detectors: int | None = None,
        *,
        spacing: float = 1.0,
        centre: Scalar | None = None,
        source_distance: float | None = None,
        detector_distance: float = 0.0,
    ) -> None:
        sides = tuple(size) if isinstance(size, Sequence) else (size, size)
        if len(sides) != 2:
            raise ValueError(f"size must be a number or (H, W), of one slice; got {sides}")
        self.size = check_count("size", sides[0]), check_count("size", sides[1])
        self.spacing = as_length("spacing", spacing, positive=True)
        radius = math.hypot(*self.size) / 2
        self._set_orbit(angles, centre, source_distance, detector_distance, radius + 1)
        pitch, bend = self._optics()
        spanning = math.ceil(2 * radius / (pitch * math.sqrt(1 - (bend * radius) ** 2))) + 2
        self.detectors = spanning if detectors is None else check_count("detectors", detectors)

    def has_resolvent(self) -> bool:
        few = math.prod(self._sinogram_size) <= MOST_RAYS_FOR_A_PROX
        return few and not any(tensor.requires_grad for tensor in self._tensors)

    def resolvent(self, b: Tensor, c: Scalar) -> Tensor:
        # Woodbury's formula moves the solve to the rays, of which sparse views have few.
        y, c = self(b), constant(c, b)
        rows, gain = y.flatten(-2).flatten(1, -2), c.reshape(-1, 1, 1)
        if all(tensor.is_cpu for tensor in self._tensors):
            values, vectors = self._stored(self._spectrum, b)
            damped = matmul(matmul(rows, vectors) / (1 + gain * values), vectors.mT)
        else:  # a GPU's eigenvalues would be read back
            gram = self._stored(self._gram, b)
            identity = torch.eye(gram.shape[1], dtype=b.dtype, device=b.device)
            damped = torch.linalg.solve_ex(identity + gain * gram, rows.mT).result.mT
        return b - c * self.adjoint(damped.reshape(y.shape))

    @property
    def _sinogram_size(self) -> tuple[int, int]:
        return self.angles.shape[-1], self.detectors

    @property
    def _constants(self) -> tuple[float, ...]:
        return self._optics()

    def _optics(self) -> tuple[float, float]:
        """The `pitch` and `bend` of the beam."""
        bend = 0.0 if self.source_distance is None else 1 / self.source_distance
        return self.spacing / (1 + bend * self.detector_distance), bend

    def _beam(self) -> Beam:
        return Beam(self.size, *self._orbit(), self.detectors, *self._optics())

    def _tables(self, like: Tensor) -> list[Tensor]:
        beam = self._beam()
        rays, steps = beam.rays()
        return [constant(table, like) for table in (rays, beam.views().detach(), steps)]

    def _backprojection_tables(self, like: Tensor) -> list[Tensor]:
        return backprojection_tables(self._beam(), like)

    def _gram(self, like: Tensor) -> Tensor:
        """`KK*` as `(G, rays, rays)`."""
        count = math.prod(self._sinogram_size)
        rays = torch.eye(count, dtype=like.dtype, device=like.device)
        basis = rays.unflatten(1, self._sinogram_size).expand(self._samples, -1, -1, -1)
        return self(self.adjoint(basis)).flatten(2)

    def _spectrum(self, like: Tensor) -> Pair:
        """The eigenvalues `(G, 1, rays)` and eigenvectors of `KK*`, found on the CPU."""
        gram = self._gram(torch.empty(0, dtype=like.dtype, device="cpu"))
        values, vectors = torch.linalg.eigh(gram)
        return constant(values.clamp(min=0)[:, None], like), constant(vectors, like)
