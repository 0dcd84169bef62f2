"""Masks, downsampling, and complex images as channels."""

from typing import Self

import torch
from torch import Tensor

from torchpd._core.batch import Scalar, constant, largest, squared
from torchpd._core.checks import as_point, check_count, check_real, check_tensor, check_value
from torchpd.operators._base import Operator
from torchpd.operators._symbols import flat_symbol


class Mask(Operator):
    """Multiplication entry by entry, `x ↦ mask · x`, on any shape `(B, ...)`.

    Args:
        mask: Boolean, real or complex. It broadcasts against `x`.
    """

    batch_fields = ("mask",)
    normal_symbol = flat_symbol

    def __init__(self, mask: Tensor) -> None:
        self.mask = check_value("mask", mask)

    def __call__(self, x: Tensor) -> Tensor:
        return as_point("mask", self.mask, x) * x

    def adjoint(self, y: Tensor) -> Tensor:
        return as_point("mask", self.mask, y).conj() * y

    def norm_bound(self, x: Tensor) -> Tensor:
        return largest(as_point("mask", self.mask, x)).squeeze(0)

    def fitted_to(self, x: Tensor) -> Self:
        return self._replace(mask=as_point("mask", self.mask, x))

    def as_diagonal(self, x: Tensor) -> Tensor:
        return as_point("mask", self.mask, x)

    def has_resolvent(self) -> bool:
        return True

    def resolvent(self, b: Tensor, c: Scalar) -> Tensor:
        return b / (1 + c * squared(as_point("mask", self.mask, b)))


class Downsample(Operator):
    """The mean over square blocks: `(B, C, H, W)` to `(B, C, H/factor, W/factor)`.

    Args:
        factor: The side of a block.
        average: With False, each block's first pixel is kept instead, to follow a blur of your own.
    """

    batch_fields = ()

    def __init__(self, factor: int, average: bool = True) -> None:
        self.factor, self.average = check_count("factor", factor), average

    def __call__(self, x: Tensor) -> Tensor:
        check_tensor("the input of Downsample", x, "(B, C, H, W)", (4,))
        n = self.factor
        if x.shape[2] % n or x.shape[3] % n:
            raise ValueError(
                f"Downsample({n}) needs sides divisible by {n}, got {tuple(x.shape[2:])}; crop it"
            )
        if not self.average:
            return x[..., ::n, ::n]
        return x.unflatten(3, (x.shape[3] // n, n)).unflatten(2, (x.shape[2] // n, n)).mean((3, 5))

    def adjoint(self, y: Tensor) -> Tensor:
        check_tensor("the input of Downsample.adjoint", y, "(B, C, H, W)", (4,))
        n = self.factor
        position = torch.arange(n * n, device=y.device).reshape(n, 1, n)
        block = constant(position >= 0, y) / n**2 if self.average else constant(position == 0, y)
        return (y[:, :, :, None, :, None] * block).flatten(4, 5).flatten(2, 3)

    def norm_bound(self, x: Tensor) -> Tensor:
        return constant(self._gain() * 1.000001, x)

    def _gain(self) -> float:
        return 1 / self.factor if self.average else 1.0

    def has_resolvent(self) -> bool:
        return True

    def resolvent(self, b: Tensor, c: Scalar) -> Tensor:
        # KK* is a multiple of the identity, so Woodbury's formula needs no solve.
        return b - c / (1 + c * self._gain() ** 2) * self.adjoint(self(b))


class RealChannels(Operator):
    """Complex `(B, C, ...)` to real `(B, 2C, ...)`: the real parts, then the imaginary ones.

    `physics @ RealChannels()` lets a forward model on such channels take complex images, whose TV
    does not depend on their phase.
    """

    batch_fields = ()

    def __call__(self, x: Tensor) -> Tensor:
        if not x.is_complex():
            raise TypeError(f"the input of RealChannels must be complex, got dtype {x.dtype}")
        return torch.cat([x.real, x.imag], 1)

    def adjoint(self, y: Tensor) -> Tensor:
        check_real("RealChannels.adjoint", y)
        if y.shape[1] % 2:
            raise ValueError(f"RealChannels.adjoint needs shape (B, 2C, ...), got {tuple(y.shape)}")
        return torch.complex(*y.unflatten(1, (2, y.shape[1] // 2)).unbind(1))

    def norm_bound(self, x: Tensor) -> Tensor:
        return constant(1.0, x)
