"""The centred Fourier transform, and MRI."""

from typing import Self

import torch
from torch import Tensor

from torchpd._core.batch import Scalar, constant, largest, safe_sqrt, squared
from torchpd._core.checks import check_tensor
from torchpd.operators._base import Operator
from torchpd.operators._sampling import Mask


class FFT(Operator):
    """The orthonormal FFT over the axes `dim`, with the origin of both domains at the centre."""

    batch_fields = ()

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

    Without `coils`, image and k-space are both `(B, C, H, W)`. With sensitivities `(N, H, W)` or
    `(B, N, H, W)`, the image is `(B, 1, H, W)` and k-space `(B, N, H, W)`. `mask` broadcasts
    against k-space, whose centre is in the middle.
    """

    batch_fields = ("coils",)

    def __init__(self, mask: Tensor, coils: Tensor | None = None) -> None:
        if coils is not None:
            check_tensor("coils", coils, "(N, H, W) or (B, N, H, W)", (3, 4))
        self.sampling = Mask(mask) @ FFT()
        self.coils = coils

    def __call__(self, x: Tensor) -> Tensor:
        return self.sampling(self._coil_images(x))

    def adjoint(self, y: Tensor) -> Tensor:
        images = self.sampling.adjoint(y)
        if self.coils is None:
            return images
        return (self._fitted(y, self.coils.shape[-3]).conj() * images).sum(1, keepdim=True)

    def norm_bound(self, x: Tensor) -> Tensor:
        bound = self.sampling.norm_bound(self._coil_images(x))
        if self.coils is None:
            return bound
        gain = safe_sqrt(largest(squared(self._fitted(x, 1)).sum(1))).squeeze(0)
        return bound * gain * 1.000001

    def _coil_images(self, x: Tensor) -> Tensor:
        return x if self.coils is None else self._fitted(x, 1) * x

    def _fitted(self, x: Tensor, channels: int) -> Tensor:
        assert self.coils is not None
        coils = constant(self.coils if self.coils.ndim == 4 else self.coils[None], x)
        expected = (channels, *coils.shape[2:])
        if x.shape[1:] != expected or coils.shape[0] not in (1, x.shape[0]):
            raise ValueError(
                f"MRI with coils of shape {tuple(self.coils.shape)} needs samples of shape "
                f"{expected}, got a batch of shape {tuple(x.shape)}"
            )
        return coils

    def fitted_to(self, x: Tensor) -> Self:
        coils = None if self.coils is None else self._fitted(x, 1)
        return self._replace(sampling=self.sampling.fitted_to(self._coil_images(x)), coils=coils)

    def has_resolvent(self) -> bool:
        return self.coils is None

    def resolvent(self, b: Tensor, c: Scalar) -> Tensor:
        return self.sampling.resolvent(b, c)
