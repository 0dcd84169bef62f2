"""The centred Fourier transform, and MRI."""

import math
from typing import Self

import torch
from torch import Tensor

from torchpd._core.batch import Pair, Scalar, constant, largest, real_dtype, safe_sqrt, squared
from torchpd._core.checks import check_tensor
from torchpd.operators._base import Composition, Operator, space_names
from torchpd.operators._sampling import Mask
from torchpd.operators._symbols import flat_symbol


class FFT(Operator):
    """The orthonormal Fourier transform, with the origin of both domains at the centre.

    It maps `(B, ...)` to a complex tensor of the same shape.

    Args:
        dim: The axes to transform.
    """

    batch_fields = ()
    normal_symbol = flat_symbol

    def __init__(self, dim: tuple[int, ...] = (-2, -1)) -> None:
        self.dim = tuple(dim)

    def __call__(self, x: Tensor) -> Tensor:
        return self._centred(x, inverse=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._centred(y, inverse=True)

    def norm_bound(self, x: Tensor) -> Tensor:
        return constant(1.0, x)

    def _centred(self, x: Tensor, inverse: bool) -> Tensor:
        if any(not 0 < abs(axis) < x.ndim for axis in self.dim):
            raise ValueError(f"FFT over {self.dim} needs axes after the batch, got {x.ndim} in all")
        if x.numel() == 0:
            return x + 0j
        transform = torch.fft.ifftn if inverse else torch.fft.fftn
        spectrum = transform(torch.fft.ifftshift(x, self.dim), dim=self.dim, norm="ortho")
        return torch.fft.fftshift(spectrum, self.dim)

    def is_unitary(self) -> bool:
        return True


class MRI(Operator):
    """Cartesian MRI on complex tensors: `x ↦ mask · FFT(coils · x)`.

    Below, `*space` is `(H, W)` or `(D, H, W)`, and `T` is an optional axis of frames or slices.
    Without `coils`, the image and k-space are both `(B, C, [T,] *space)`. With `N` coils, the image
    is `(B, 1, [T,] *space)` and k-space is `(B, N, [T,] *space)`.

    Args:
        mask: Which frequencies were measured. It broadcasts against k-space, whose centre is in the
            middle.
        coils: Sensitivities `(N, *space)`, `(B, N, *space)` or `(B, N, T, *space)`.
        dimensions: How many axes `*space` has.

    Example:
        >>> scanner = MRI(torch.arange(8) % 2 == 0, torch.ones(4, 8, 8, dtype=torch.cfloat))
        >>> scanner(torch.ones(1, 1, 8, 8, dtype=torch.cfloat)).shape
        torch.Size([1, 4, 8, 8])
    """

    batch_fields = ("coils", "_factors")
    normal_symbol = flat_symbol
    dimensions, _is_fitted = 2, False
    _factors: Pair | None = None

    def __init__(self, mask: Tensor, coils: Tensor | None = None, *, dimensions: int = 2) -> None:
        space = space_names(dimensions)
        if coils is not None:
            layout = f"(N, {space}), (B, N, {space}) or (B, N, T, {space})"
            check_tensor("coils", coils, layout, range(dimensions + 1, dimensions + 4))
        self.sampling = Composition(Mask(mask), FFT(tuple(range(-dimensions, 0))))
        self.coils, self.dimensions = coils, dimensions

    def __call__(self, x: Tensor) -> Tensor:
        if self._factors is None or x.numel() == 0:
            return self.sampling(x if self.coils is None else self._fitted(x) * x)
        before, after = self._factors
        return after * torch.fft.fftn(before * x, dim=self._axes)

    def adjoint(self, y: Tensor) -> Tensor:
        if self.coils is None:
            return self.sampling.adjoint(y)
        if self._factors is None or y.numel() == 0:
            coils, images = self._fitted(y, is_output=True), self.sampling.adjoint(y)
        else:
            coils, after = self._factors
            images = torch.fft.ifftn(after.conj() * y, dim=self._axes, norm="forward")
        return (coils.conj() * images).sum(1, keepdim=True)

    def norm_bound(self, x: Tensor) -> Tensor:
        bound = self.sampling.norm_bound(self._like_kspace(x))
        if self.coils is None:
            return bound
        gain = safe_sqrt(largest(squared(self._fitted(x)).sum(1))).squeeze(0)
        return bound * gain * 1.000001

    def fitted_to(self, x: Tensor) -> Self:
        coils = None if self.coils is None else self._fitted(x)
        mask = self.sampling.outer.fitted_to(self._like_kspace(x))
        sampling = self.sampling._replace(outer=mask)
        return self._replace(sampling=sampling, coils=coils, _is_fitted=True, _factors=None)

    def output_like(self, x: Tensor) -> Tensor:
        return self._like_kspace(x) if self.coils is not None and x.is_complex() else self(x)

    def precomputed(self) -> Self:
        """Centring the transform takes four copies of k-space, or else a phase on each side."""
        if self.coils is None or not self._is_fitted:
            return self
        coils, mask = self.coils, self.sampling.outer.mask
        scale = math.prod(coils.shape[axis] for axis in self._axes) ** -0.5
        for axis in self._axes:
            n = coils.shape[axis]
            index = torch.arange(n, device=coils.device).reshape(n, *(1,) * (-axis - 1))
            turns = (torch.stack([index, index - n // 2]) * (n // 2) % n).to(real_dtype(coils)) / n
            before, after = torch.polar(torch.ones_like(turns), 2 * math.pi * turns)
            coils, mask = coils * before, mask * after
        return self._replace(_factors=(coils, mask * scale))

    def has_resolvent(self) -> bool:
        return self.coils is None

    def resolvent(self, b: Tensor, c: Scalar) -> Tensor:
        return self.sampling.resolvent(b, c)

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(-self.dimensions, 0))

    def _like_kspace(self, x: Tensor) -> Tensor:
        return x if self.coils is None else x.expand(-1, self._fitted(x).shape[1], *x.shape[2:])

    def _fitted(self, x: Tensor, is_output: bool = False) -> Tensor:
        """The coils with the rank of `x`, after checking them against it."""
        assert self.coils is not None
        rank = self.dimensions + 2
        coils = constant(self.coils[None] if self.coils.ndim < rank else self.coils, x)
        coils = coils.unsqueeze(2) if x.ndim == coils.ndim + 1 == rank + 1 else coils
        channels, space = coils.shape[1] if is_output else 1, coils.shape[-self.dimensions :]
        if (
            x.ndim != coils.ndim
            or (x.shape[1], *x.shape[-self.dimensions :]) != (channels, *space)
            or any(coils.shape[axis] not in (1, x.shape[axis]) for axis in (0, 2))
        ):
            hint = "; a 3-D scan needs dimensions=3" * (self.dimensions == 2 and x.ndim == 5)
            raise ValueError(
                f"MRI with coils of shape {tuple(self.coils.shape)} needs samples of shape "
                f"{(channels, *space)}, or with frames after the first axis; got a batch of "
                f"shape {tuple(x.shape)}{hint}"
            )
        return coils
