"""Computed tomography, with a parallel or a fan beam."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from numbers import Number
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchpd._core.batch import (
    Pair,
    Scalar,
    as_tensor,
    constant,
    largest,
    per_sample,
    ratio,
    working_precision,
)
from torchpd._core.checks import (
    check_choice,
    check_count,
    check_real,
    check_sign,
    check_tensor,
    check_value,
)
from torchpd._core.devices import capturing, kept_for_replay, matmul, widest
from torchpd._core.tracing import cheap_to_read, plain
from torchpd.operators._backprojection import (
    WINDOWS,
    backprojection_tables,
    filtered_backprojection,
)
from torchpd.operators._base import Operator
from torchpd.operators._beam import Beam, as_angles
from torchpd.operators._line_sums import line_sums
from torchpd.operators._symbols import certified_symbol

MOST_RAYS_FOR_A_PROX = 2048  # tuned: the prox factors a dense matrix with a row for each ray
Built = TypeVar("Built")


class Radon(Operator):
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

    centre: Scalar | None = None
    source_distance: float | None = None
    spacing, detector_distance = 1.0, 0.0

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
        self.angles = as_angles(angles)
        self.spacing = _length("spacing", spacing, positive=True)
        self.detector_distance = _length("detector_distance", detector_distance)
        radius = math.hypot(*self.size) / 2
        if source_distance is not None:
            self.source_distance = _length("source_distance", source_distance)
            if self.source_distance <= radius + 1:
                raise ValueError(
                    f"source_distance must put the source outside the image, over "
                    f"{radius + 1:.1f} pixels from the axis; got {source_distance}"
                )
            self.angles = 2 * self.angles if isinstance(angles, Number) else self.angles
        elif detector_distance:
            raise ValueError("detector_distance is for a fan beam, so give source_distance too")
        pitch, bend = self._optics()
        spanning = math.ceil(2 * radius / (pitch * math.sqrt(1 - (bend * radius) ** 2))) + 2
        self.detectors = spanning if detectors is None else check_count("detectors", detectors)
        self.centre = None if centre is None else check_value("centre", centre)
        self._check_geometry()
        self._store = _Store()

    @property
    def batch_fields(self) -> tuple[str, ...]:  # type: ignore[override]
        """The tensors that have a value for each sample."""
        has_centres = isinstance(self.centre, Tensor) and self.centre.ndim == 1
        return ("angles",) * (self.angles.ndim == 2) + ("centre",) * has_centres

    def __call__(self, x: Tensor) -> Tensor:
        planes = self._planes("the input of Radon", x, self.size)
        rays, steps, views = self._stored(self._tables, planes)
        return _like(line_sums(planes, rays, views, self.size, adjoint=False) * steps, x)

    def adjoint(self, y: Tensor) -> Tensor:
        planes = self._planes("the input of Radon.adjoint", y, self._sinogram_size)
        rays, steps, views = self._stored(self._tables, planes)
        return _like(line_sums(planes * steps, rays, views, self.size, adjoint=True), y)

    def output_like(self, x: Tensor) -> Tensor:
        self._planes("the input of Radon", x, self.size)
        return x.new_zeros(()).expand(*x.shape[:-2], *self._sinogram_size)

    def filtered_backprojection(self, y: Tensor, filter: str = "ramp") -> Tensor:
        """Reconstruct an image: filter each view with the ramp `|f|`, and back-project it.

        The angles may be uneven and in any order, and a line that is measured twice counts once. A
        fan needs half a turn plus its own width. Pixels beyond the circle that the detector sweeps
        are zero.

        Args:
            y: A sinogram, with the shape of this operator's output.
            filter: "ramp", or from least to most smoothing "shepp-logan", "cosine", "hamming" or
                "hann".
        """
        check_choice("filter", filter, WINDOWS)
        planes = self._planes("y", y, self._sinogram_size)
        tables = self._stored(self._backprojection_tables, planes)
        return _like(filtered_backprojection(planes, tables, self.size, filter), y)

    def approximate_inverse(self, y: Tensor) -> Tensor:
        return self.filtered_backprojection(y)

    def has_one_sign(self) -> bool:
        return True

    def norm_bound(self, x: Tensor) -> Tensor:
        return self._stored(self._norm, working_precision(x), is_small=True).clone()

    def normal_symbol(self, x: Tensor) -> Tensor:
        symbol = self._stored(self._symbol, working_precision(x), is_small=x.is_cpu)
        return (symbol if x.ndim == 4 else symbol.unsqueeze(2)).clone()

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
    def _is_cloned(self) -> bool:  # type: ignore[override]
        """On a GPU, a geometry is known by the identity of its tensors."""
        return all(tensor.is_cpu for tensor in self._tensors)

    @property
    def _sinogram_size(self) -> tuple[int, int]:
        return self.angles.shape[-1], self.detectors

    @property
    def _tensors(self) -> list[Tensor]:
        return [value for value in (self.angles, self.centre) if isinstance(value, Tensor)]

    @property
    def _samples(self) -> int:
        """How many geometries there are: 1, or one for each sample."""
        counts = [len(getattr(self, name)) for name in self.batch_fields]
        return next((count for count in counts if count != 1), 1)

    def _optics(self) -> tuple[float, float]:
        """The `pitch` and `bend` of the beam."""
        bend = 0.0 if self.source_distance is None else 1 / self.source_distance
        return self.spacing / (1 + bend * self.detector_distance), bend

    def _check_geometry(self) -> None:
        centre = as_tensor(self.centre if self.centre is not None else 0.0)
        if centre.ndim > 1 or any(
            len(getattr(self, name)) not in (1, self._samples) for name in self.batch_fields
        ):
            raise ValueError(
                f"centre must be a number or one for each sample, got shape "
                f"{tuple(centre.shape)} with angles of shape {tuple(self.angles.shape)}"
            )
        for name, value in (("angles", self.angles), ("centre", centre)):
            # A NaN of one sample is left to that sample's status.
            if (
                name not in self.batch_fields
                and cheap_to_read(value)
                and not value.isfinite().all()
            ):
                raise ValueError(f"{name} must be finite")

    def _planes(self, name: str, x: Tensor, size: tuple[int, int]) -> Tensor:
        """`x` as `(B, P, *size)`, after checking it."""
        layout = f"(B, C, {size[0]}, {size[1]}) or (B, C, Z, {size[0]}, {size[1]})"
        check_tensor(name, x, layout, (4, 5))
        check_real("Radon", x)
        if x.shape[-2:] != size:
            raise ValueError(f"this Radon needs shape {layout}, got {tuple(x.shape)}")
        if self._samples not in (1, x.shape[0]):
            raise ValueError(f"this Radon has {self._samples} geometries, for a batch of {len(x)}")
        return working_precision(x).flatten(1, -3)

    def _beam(self) -> Beam:
        """In double precision where the angles are, which need not be where the images are."""
        holder = next((tensor for tensor in self._tensors if not tensor.is_cpu), self.angles)
        angles = constant(self.angles, widest(holder))
        middle = (self.detectors - 1) / 2 if self.centre is None else self.centre
        return Beam(
            self.size,
            angles.reshape(-1, angles.shape[-1], 1).expand(self._samples, -1, -1),
            constant(middle, angles).reshape(-1, 1, 1),
            self.detectors,
            *self._optics(),
        )

    def _tables(self, like: Tensor) -> list[Tensor]:
        beam = self._beam()
        return [constant(table, like) for table in (*beam.rays(), beam.views().detach())]

    def _backprojection_tables(self, like: Tensor) -> list[Tensor]:
        return backprojection_tables(self._beam(), like)

    def _norm(self, like: Tensor) -> Tensor:
        def normal(v: Tensor) -> Tensor:
            return Radon.adjoint(self, Radon.__call__(self, v))

        # Collatz–Wielandt: K*K has no negative entry, so max (K*Kv)/v bounds it for any v > 0.
        v = normal(like.new_ones(self._samples, 1, *self.size))
        for _ in range(2):
            v = normal(ratio(v, per_sample(largest(v), v)))
        return (largest(ratio(normal(v), v)).sqrt() * 1.0001).squeeze(0)

    def _symbol(self, like: Tensor) -> Tensor:
        return certified_symbol(self, like.new_empty(self._samples, 1, *self.size))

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

    def _stored(
        self, build: Callable[[Tensor], Built], like: Tensor, is_small: bool = False
    ) -> Built:
        """`build(like)`, kept while the geometry stays. Equal geometries share what `is_small`."""
        marks = [_mark(tensor) for tensor in self._tensors] if plain(like) else [None]
        if None in marks:
            return build(like)
        centre = None if isinstance(self.centre, Tensor) else self.centre
        key = (self.size, self.detectors, centre, *self._optics(), *marks)
        store = _shared_store(key) if is_small else self._store
        name = build.__name__, like.dtype, like.device
        entry = store.get(name)
        if entry is None or entry[0] != key:
            if capturing(like.device):  # what a CUDA graph records has no values yet
                return build(like)
            with torch.inference_mode(False), torch.no_grad():
                entry = store[name] = key, build(like)
        built: Built = entry[1]
        return kept_for_replay(built, like.device)


class _Store(dict[Hashable, tuple[Hashable, Any]]):
    """A cache that the copies made by one solve share, and that is never pickled."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Store, ()


@functools.lru_cache(64)
def _shared_store(geometry: Hashable) -> _Store:
    return _Store()


def _mark(tensor: Tensor) -> Hashable:
    """What changes when the values of `tensor` do, without reading a GPU; None if nothing would."""
    if tensor.is_cpu and not (tensor.requires_grad and torch.is_grad_enabled()):
        return tensor.shape, tensor.detach().double().numpy().tobytes()
    if tensor.requires_grad or tensor.is_inference() or capturing(tensor.device):
        return None
    # Holding the tensor stops its `id` from being reused. Tuples compare by identity first.
    return id(tensor), tensor._version, tensor


def _length(name: str, value: Any, positive: bool = False) -> float:
    if isinstance(value, Tensor) and (value.requires_grad or value.numel() != 1):
        raise TypeError(f"{name} must be one constant number, got a tensor {tuple(value.shape)}")
    return float(check_sign(name, value, positive))


def _like(planes: Tensor, original: Tensor) -> Tensor:
    """`planes` `(B, P, m, n)` with the leading axes and the dtype of `original`."""
    return planes.unflatten(1, original.shape[1:-2]).to(original.dtype)
