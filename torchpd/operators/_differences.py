"""Finite differences."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._core.batch import constant, summed
from torchpd._core.checks import check_count, check_tensor
from torchpd._core.tracing import takes_custom_operators
from torchpd.operators._base import Operator
from torchpd.operators._symbols import flat_symbol

Spacing = tuple[float, ...]
Directions = tuple[tuple[int, float], ...]  # each axis, with the inverse of its spacing


def as_spacing(spacing: Any) -> Spacing | None:
    """A positive number for each axis, from a sequence, an array or a tensor."""
    if spacing is None:
        return None
    if getattr(spacing, "requires_grad", False):
        raise TypeError("spacing is a constant; learn a weight for each direction instead")
    values = spacing.tolist() if hasattr(spacing, "tolist") else spacing
    if not (isinstance(values, Sequence) and values and all(isinstance(h, Real) for h in values)):
        raise TypeError(f"spacing must be a number for each axis, as (2.5, 1, 1); got {spacing!r}")
    if not all(0 < h < math.inf for h in values):
        raise ValueError(f"spacing must be positive and finite, got {tuple(values)}")
    return tuple(map(float, values))


def _directions(axes: Sequence[int], spacing: Spacing | None) -> Directions:
    if spacing is not None and len(spacing) != len(axes):
        raise ValueError(f"spacing {spacing} must have one entry for each of {len(axes)} axes")
    return tuple((axis, 1 / spacing[d] if spacing else 1.0) for d, axis in enumerate(axes))


def _padded(x: Tensor, axis: int, before: int, after: int) -> Tensor:
    return F.pad(x, (0, 0) * (x.ndim - 1 - axis) + (before, after))


def _times(x: Tensor, gain: float) -> Tensor:
    return x if gain == 1 else gain * x


def difference(x: Tensor, axis: int, gain: float = 1.0) -> Tensor:
    """`gain·(x[i+1] − x[i])`, and zero at the last index."""
    n = x.shape[axis] - 1
    return _padded(_times(x.narrow(axis, 1, n) - x.narrow(axis, 0, n), gain), axis, 0, 1)


def difference_adjoint(y: Tensor, axis: int, gain: float = 1.0) -> Tensor:
    n = y.shape[axis]
    padded = _padded(y.narrow(axis, 0, n - 1), axis, 1, 1)
    return _times(padded.narrow(axis, 0, n) - padded.narrow(axis, 1, n), gain)


def _in_torch(value: Tensor, directions: Directions, adjoint: bool) -> Tensor:
    if not adjoint:
        return torch.stack([difference(value, *direction) for direction in directions], dim=2)
    return summed(difference_adjoint(y, *directions[d]) for d, y in enumerate(value.unbind(2)))


def _differences(value: Tensor, directions: Directions, adjoint: bool) -> Tensor:
    by_hand = takes_custom_operators(value)
    return (_Differences.apply if by_hand else _in_torch)(value, directions, adjoint)


class _Differences(torch.autograd.Function):
    """Each direction is the other's backward, where autograd would fill a tensor for each slice."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, directions: Directions, adjoint: bool) -> Tensor:
        ctx.directions, ctx.adjoint = directions, adjoint
        if torch.compiler.is_compiling():
            return _in_torch(value, directions, adjoint)
        return (_gradient_adjoint_in_place if adjoint else _gradient_in_place)(value, directions)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        apply = _in_torch if torch.compiler.is_compiling() else _differences
        return apply(gradient, ctx.directions, not ctx.adjoint), None, None


def _gradient_in_place(x: Tensor, directions: Directions) -> Tensor:
    y = x.new_empty(*x.shape[:2], len(directions), *x.shape[2:])
    for (axis, gain), part in zip(directions, y.unbind(2), strict=True):
        n = x.shape[axis] - 1
        torch.sub(x.narrow(axis, 1, n), x.narrow(axis, 0, n), out=part.narrow(axis, 0, n))
        part.narrow(axis, n, 1).zero_()
        if gain != 1:
            part.mul_(gain)
    return y


def _gradient_adjoint_in_place(y: Tensor, directions: Directions) -> Tensor:
    x = y.new_zeros(*y.shape[:2], *y.shape[3:])
    for (axis, gain), part in zip(directions, y.unbind(2), strict=True):
        n = x.shape[axis] - 1
        x.narrow(axis, 1, n).add_(part.narrow(axis, 0, n), alpha=gain)
        x.narrow(axis, 0, n).sub_(part.narrow(axis, 0, n), alpha=gain)
    return x


def _gradient_norm(x: Tensor, directions: Directions) -> Tensor:
    """The exact norm, from the path graphs' eigenvalues, raised to cover rounding."""
    lines = [(x.shape[axis], gain) for axis, gain in directions]
    squares = [(2 * gain * math.cos(math.pi / (2 * n))) ** 2 for n, gain in lines if n > 1]
    return constant(math.sqrt(sum(squares)) * 1.000001, x)


class Gradient(Operator):
    """Forward differences `(x[i+1] − x[i])/spacing`, which are zero at the last index.

    It maps `(B, C, *space)` to `(B, C, D, *space)`, with one entry of `D` for each axis in `dim`.

    Args:
        spacing: The distance between samples along each of those axes, by default 1.
        dim: The axes to take differences along. By default, every axis after the channel.

    Example:
        >>> Gradient()(torch.tensor([[[1.0, 3.0, 6.0]]]))
        tensor([[[[2., 3., 0.]]]])
    """

    batch_fields = ()
    spacing: Spacing | None = None
    dim: tuple[int, ...] | None = None

    def __init__(
        self, spacing: Sequence[float] | None = None, dim: int | Sequence[int] | None = None
    ) -> None:
        self.spacing = as_spacing(spacing)
        if dim is not None:
            axes = dim if isinstance(dim, Sequence) else (dim,)
            self.dim = tuple(check_count("dim", axis, least=-6) for axis in axes)

    @property
    def is_plain(self) -> bool:
        """Whether it takes every axis after the channel, with no spacing."""
        return self.spacing is None and self.dim is None

    def __call__(self, x: Tensor) -> Tensor:
        check_tensor("the input of Gradient", x, "(B, C, *space)", range(3, 9))
        return _differences(x, self._directions(x.ndim), False)

    def adjoint(self, y: Tensor) -> Tensor:
        if y.ndim < 4 or y.shape[2] != len(directions := self._directions(y.ndim - 1)):
            raise ValueError(
                f"Gradient.adjoint needs shape (B, C, D, *space) with D directions, "
                f"got {tuple(y.shape)}"
            )
        return _differences(y, directions, True)

    def normal_symbol(self, x: Tensor) -> Tensor:
        """Of circular differences, which have one more term along each line."""
        symbol = x.real.new_zeros((1,) * x.ndim)
        for axis, gain in self._directions(x.ndim):
            n = x.shape[axis]
            angles = torch.arange(n, dtype=symbol.dtype, device=x.device) * (math.pi / n)
            symbol = symbol + (2 * gain * angles.sin()).square().view(
                n, *(1,) * (x.ndim - 1 - axis)
            )
        return symbol

    def norm_bound(self, x: Tensor) -> Tensor:
        return _gradient_norm(x, self._directions(x.ndim))

    def output_like(self, x: Tensor) -> Tensor:
        check_tensor("the input of Gradient", x, "(B, C, *space)", range(3, 9))
        return x.new_zeros(()).expand(*x.shape[:2], len(self._directions(x.ndim)), *x.shape[2:])

    def _directions(self, rank: int) -> Directions:
        if self.dim is None:
            return _directions(range(2, rank), self.spacing)
        axes = [axis + rank if axis < 0 else axis for axis in self.dim]
        if not axes or len(set(axes)) < len(axes) or not all(2 <= axis < rank for axis in axes):
            raise ValueError(
                f"dim must name distinct axes after the channel, got {self.dim} for {rank} in all"
            )
        return _directions(axes, self.spacing)


class SymmetrisedGradient(Operator):
    """`(∂ᵢvⱼ + ∂ⱼvᵢ)/2` by backward differences: the second-order term of TGV.

    It maps a vector field `(B, C, D, *space)` to `(B, C, D², *space)`.

    Args:
        spacing: The distance between samples along each axis, by default 1.
    """

    batch_fields = ()
    normal_symbol = flat_symbol
    spacing: Spacing | None = None

    def __init__(self, spacing: Sequence[float] | None = None) -> None:
        self.spacing = as_spacing(spacing)

    def __call__(self, v: Tensor) -> Tensor:
        jacobian = torch.stack([difference_adjoint(v, *d) for d in self._directions(v)], dim=2)
        return -0.5 * (jacobian + jacobian.transpose(2, 3)).flatten(2, 3)

    def adjoint(self, y: Tensor) -> Tensor:
        directions = self._directions(y)
        y = y.unflatten(2, (y.ndim - 3, y.ndim - 3))
        rows = (-0.5 * (y + y.transpose(2, 3))).unbind(2)
        return summed(difference(row, *directions[d]) for d, row in enumerate(rows))

    def norm_bound(self, x: Tensor) -> Tensor:
        return _gradient_norm(x, self._directions(x))

    def _directions(self, v: Tensor) -> Directions:
        return _directions(range(3, v.ndim), self.spacing)
