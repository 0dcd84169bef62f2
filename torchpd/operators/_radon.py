"""Parallel-beam computed tomography."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpd._core.batch import Pair, Scalar, constant, ratio, real_dtype
from torchpd._core.checks import check_count, check_real, check_tensor
from torchpd._core.devices import has_sparse
from torchpd._core.linalg import compressed_rows
from torchpd._core.tracing import plain
from torchpd.operators._base import Operator

RAYS_PER_PASS = 1 << 20  # (angle, pixel) pairs held at once
LARGEST_STORED = 1 << 25  # beyond this many pairs the matrix is not kept
MOST_RAYS_FOR_A_PROX = 2048


class Radon(Operator):
    """Line integrals by Joseph's method: `(B, C, H, W)` to `(B, C, angles, detectors)`.

    `size` is `H = W`, or `(H, W)`. `angles` is a count, spread over half a turn, or a tensor of
    radians; at angle 0 the rays run down the columns. Pixels and detectors have unit width, and
    by default the detector spans the diagonal. The adjoint is the exact transpose. With up to
    2,048 rays in all, least squares has an exact prox.
    """

    batch_fields = ()

    def __init__(
        self, size: int | tuple[int, int], angles: int | Tensor, detectors: int | None = None
    ) -> None:
        height, width = (size, size) if isinstance(size, int) else size
        self.size = check_count("size", height), check_count("size", width)
        if not isinstance(angles, Tensor):
            count = check_count("angles", angles)
            angles = torch.arange(count, dtype=torch.float64) * math.pi / count
        check_tensor("angles", angles, "(A,)", (1,))
        self.angles = angles
        spanning = math.ceil(math.hypot(height, width)) + 2
        self.detectors = spanning if detectors is None else check_count("detectors", detectors)
        self._store = _Store()

    def __call__(self, x: Tensor) -> Tensor:
        return self._product(x, self.size, (len(self.angles), self.detectors), transposed=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._product(y, (len(self.angles), self.detectors), self.size, transposed=True)

    def norm_bound(self, x: Tensor) -> Tensor:
        # Collatz–Wielandt: K*K has no negative entry, so max (K*Kv)/v bounds it for any v > 0.
        v = self.adjoint(self(x.new_ones(1, 1, *self.size)))
        for _ in range(2):
            v = self.adjoint(self(v / v.amax()))
        return ratio(self.adjoint(self(v)), v).amax().sqrt() * 1.0001

    def _product(
        self, x: Tensor, source: tuple[int, int], target: tuple[int, int], transposed: bool
    ) -> Tensor:
        check_tensor("the input of Radon", x, f"(B, C, {source[0]}, {source[1]})", (4,))
        check_real("Radon", x)
        if x.shape[2:] != source:
            raise ValueError(f"this Radon needs shape (B, C, *{source}), got {tuple(x.shape)}")
        columns = x.flatten(2).flatten(0, 1).T
        pairs = len(self.angles) * math.prod(self.size)
        is_stored = has_sparse(x.device) and pairs <= LARGEST_STORED
        if is_stored and plain(x) and x.numel() and not self.angles.requires_grad:
            matrices = self._stored(self._matrices, x)
            result = _SparseProduct.apply(columns, *(matrices[::-1] if transposed else matrices))
        else:
            result = columns.new_zeros(math.prod(target), columns.shape[1])
            stride = max(1, RAYS_PER_PASS // math.prod(self.size))
            for first in range(0, len(self.angles), stride):
                rays, pixels, lengths = self._entries(x, first, stride)
                read, write = (rays, pixels) if transposed else (pixels, rays)
                result = result.index_add(0, write, lengths[:, None] * columns[read])
        return result.T.reshape(*x.shape[:2], *target)

    def _entries(self, like: Tensor, first: int, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """The rows, columns and values of the matrix for `count` angles from `first`."""
        angles = constant(self.angles[first : first + count], like)[:, None, None]
        down, across = (
            torch.arange(n, dtype=real_dtype(like), device=like.device) - (n - 1) / 2
            for n in self.size
        )
        cos, sin = angles.cos(), angles.sin()
        position = across * cos - down[:, None] * sin + (self.detectors - 1) / 2
        below = position.detach().floor()
        bins = torch.stack([below, below + 1])
        width = torch.maximum(cos.abs(), sin.abs())
        lengths = (1 - (position - bins).abs() / width).clamp(min=0) / width
        lengths = lengths * ((bins >= 0) & (bins < self.detectors))
        views = torch.arange(first, first + len(angles), device=like.device)[:, None, None]
        rays = views * self.detectors + bins.long().clamp(0, self.detectors - 1)
        pixels = torch.arange(math.prod(self.size), device=like.device).reshape(self.size)
        return rays.flatten(), pixels.expand_as(rays).flatten(), lengths.flatten()

    def has_resolvent(self) -> bool:
        few = len(self.angles) * self.detectors <= MOST_RAYS_FOR_A_PROX
        return few and not self.angles.requires_grad

    def resolvent(self, b: Tensor, c: Scalar) -> Tensor:
        # Woodbury's formula moves the solve to the rays, of which sparse views have few.
        values, vectors = self._stored(self._spectrum, b)
        y = self(b)
        damped = (y.flatten(2) @ vectors).reshape(y.shape) / (1 + c * values.reshape(y.shape[2:]))
        return b - c * self.adjoint((damped.flatten(2) @ vectors.T).reshape(y.shape))

    def _spectrum(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The eigenvalues and eigenvectors of `KK*`."""
        count = len(self.angles) * self.detectors
        rays = torch.eye(count, dtype=like.dtype, device=like.device)
        gram = self(self.adjoint(rays.reshape(1, count, len(self.angles), self.detectors)))
        values, vectors = torch.linalg.eigh(gram.reshape(count, count))
        return values.clamp(min=0), vectors

    def _matrices(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The sparse matrix and its transpose."""
        rays, pixels, lengths = self._entries(like, 0, len(self.angles))
        shape = (len(self.angles) * self.detectors, math.prod(self.size))
        return compressed_rows(torch.stack([rays, pixels]), lengths, shape)

    def _stored(self, build: Callable[[Tensor], Pair], like: Tensor) -> Pair:
        """`build(like)`, kept while the angles and the dtype stay."""
        if not plain(like):
            return build(like)
        key = (like.dtype, like.device, self.angles.tolist())
        entry = self._store.get(build.__name__)
        if entry is None or entry[0] != key:
            with torch.inference_mode(False), torch.no_grad():
                entry = self._store[build.__name__] = key, build(like)
        return entry[1]


class _Store(dict[str, tuple[Any, Pair]]):
    """A cache that the copies made by one solve share, and that is never pickled."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Store, ()


class _SparseProduct(torch.autograd.Function):
    """Autograd would transpose the matrix in every backward pass; this one is handed it."""

    @staticmethod
    def forward(ctx: Any, columns: Tensor, matrix: Tensor, transpose: Tensor) -> Tensor:
        ctx.matrices = transpose, matrix
        return matrix @ columns.contiguous()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _SparseProduct.apply(gradient, *ctx.matrices), None, None
