"""Finite differences."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._batch import constant
from torchpd._checks import check_tensor
from torchpd.operators._base import Operator


def _padded(x: Tensor, axis: int, before: int, after: int) -> Tensor:
    return F.pad(x, (0, 0) * (x.ndim - 1 - axis) + (before, after))


def difference(x: Tensor, axis: int) -> Tensor:
    """`x[i+1] − x[i]`, and zero at the last index."""
    n = x.shape[axis] - 1
    return _padded(x.narrow(axis, 1, n) - x.narrow(axis, 0, n), axis, 0, 1)


def difference_adjoint(y: Tensor, axis: int) -> Tensor:
    n = y.shape[axis]
    padded = _padded(y.narrow(axis, 0, n - 1), axis, 1, 1)
    return padded.narrow(axis, 0, n) - padded.narrow(axis, 1, n)


def _gradient_norm(sizes: tuple[int, ...]) -> float:
    """The exact norm, from the path graphs' eigenvalues, raised to cover rounding."""
    return math.sqrt(sum(4 * math.cos(math.pi / (2 * n)) ** 2 for n in sizes if n > 1)) * 1.000001


class Gradient(Operator):
    """Forward differences along every axis after the channel, zero at the last index.

    `(B, C, *space)` to `(B, C, D, *space)`, for signals, images or volumes (`D` = 1, 2 or 3).
    """

    _per_sample = ()

    def __call__(self, x: Tensor) -> Tensor:
        check_tensor("the input of Gradient", x, "(B, C, *space)", range(3, 9))
        return torch.stack([difference(x, axis) for axis in range(2, x.ndim)], dim=2)

    def adjoint(self, y: Tensor) -> Tensor:
        if y.ndim < 4 or y.shape[2] != y.ndim - 3:
            raise ValueError(
                f"Gradient.adjoint needs shape (B, C, D, *space) with D axes of space, "
                f"got {tuple(y.shape)}"
            )
        first, *rest = (difference_adjoint(part, 2 + d) for d, part in enumerate(y.unbind(2)))
        return sum(rest, first)

    def norm_bound(self, x: Tensor) -> Tensor:
        return constant(_gradient_norm(tuple(x.shape[2:])), x)


class SymmetrisedGradient(Operator):
    """`(∂ᵢvⱼ + ∂ⱼvᵢ)/2` by backward differences: the second-order term of TGV.

    `(B, C, D, *space)` to `(B, C, D², *space)`.
    """

    _per_sample = ()

    def __call__(self, v: Tensor) -> Tensor:
        jacobian = torch.stack([difference_adjoint(v, axis) for axis in range(3, v.ndim)], dim=2)
        return -0.5 * (jacobian + jacobian.transpose(2, 3)).flatten(2, 3)

    def adjoint(self, y: Tensor) -> Tensor:
        y = y.unflatten(2, (y.ndim - 3, y.ndim - 3))
        rows = (-0.5 * (y + y.transpose(2, 3))).unbind(2)
        first, *rest = (difference(row, 3 + d) for d, row in enumerate(rows))
        return sum(rest, first)

    def norm_bound(self, x: Tensor) -> Tensor:
        return constant(_gradient_norm(tuple(x.shape[3:])), x)
