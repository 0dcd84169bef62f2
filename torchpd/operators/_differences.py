"""Finite differences."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._core.batch import constant
from torchpd._core.checks import check_tensor
from torchpd._core.tracing import compiled_graph, plain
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


def _gradient(x: Tensor) -> Tensor:
    return torch.stack([difference(x, axis) for axis in range(2, x.ndim)], dim=2)


def _gradient_adjoint(y: Tensor) -> Tensor:
    first, *rest = (difference_adjoint(part, 2 + d) for d, part in enumerate(y.unbind(2)))
    return sum(rest, first)


def _by_hand(x: Tensor) -> bool:
    return compiled_graph() or plain(x)


class _Differences(torch.autograd.Function):
    """Each direction is the other's backward, where autograd would fill a tensor for each slice."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, adjoint: bool) -> Tensor:
        ctx.adjoint = adjoint
        if torch.compiler.is_compiling():
            return _gradient_adjoint(value) if adjoint else _gradient(value)
        return _gradient_adjoint_in_place(value) if adjoint else _gradient_in_place(value)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        if torch.compiler.is_compiling():
            return _gradient(gradient) if ctx.adjoint else _gradient_adjoint(gradient), None
        return _GRADIENT(gradient) if ctx.adjoint else _GRADIENT.adjoint(gradient), None


def _gradient_in_place(x: Tensor) -> Tensor:
    y = x.new_empty(*x.shape[:2], x.ndim - 2, *x.shape[2:])
    for axis, part in enumerate(y.unbind(2), start=2):
        n = x.shape[axis] - 1
        torch.sub(x.narrow(axis, 1, n), x.narrow(axis, 0, n), out=part.narrow(axis, 0, n))
        part.narrow(axis, n, 1).zero_()
    return y


def _gradient_adjoint_in_place(y: Tensor) -> Tensor:
    x = y.new_zeros(*y.shape[:2], *y.shape[3:])
    for axis, part in enumerate(y.unbind(2), start=2):
        n = x.shape[axis] - 1
        x.narrow(axis, 1, n).add_(part.narrow(axis, 0, n))
        x.narrow(axis, 0, n).sub_(part.narrow(axis, 0, n))
    return x


def _gradient_norm(sizes: tuple[int, ...]) -> float:
    """The exact norm, from the path graphs' eigenvalues, raised to cover rounding."""
    return math.sqrt(sum(4 * math.cos(math.pi / (2 * n)) ** 2 for n in sizes if n > 1)) * 1.000001


class Gradient(Operator):
    """Forward differences along every axis after the channel, zero at the last index.

    `(B, C, *space)` to `(B, C, D, *space)`, for signals, images or volumes (`D` = 1, 2 or 3).
    """

    batch_fields = ()

    def __call__(self, x: Tensor) -> Tensor:
        check_tensor("the input of Gradient", x, "(B, C, *space)", range(3, 9))
        return _Differences.apply(x, False) if _by_hand(x) else _gradient(x)

    def adjoint(self, y: Tensor) -> Tensor:
        if y.ndim < 4 or y.shape[2] != y.ndim - 3:
            raise ValueError(
                f"Gradient.adjoint needs shape (B, C, D, *space) with D axes of space, "
                f"got {tuple(y.shape)}"
            )
        return _Differences.apply(y, True) if _by_hand(y) else _gradient_adjoint(y)

    def norm_bound(self, x: Tensor) -> Tensor:
        return constant(_gradient_norm(tuple(x.shape[2:])), x)


_GRADIENT = Gradient()


class SymmetrisedGradient(Operator):
    """`(∂ᵢvⱼ + ∂ⱼvᵢ)/2` by backward differences: the second-order term of TGV.

    `(B, C, D, *space)` to `(B, C, D², *space)`.
    """

    batch_fields = ()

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
