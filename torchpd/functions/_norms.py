"""Norms, and their smoothed and strongly convex relatives."""

from typing import Self

import torch
from torch import Tensor

from torchpd._core.batch import Scalar, flat, largest, per_sample, squared, total
from torchpd._core.checks import as_sample_weight, as_weight, check_sign
from torchpd.functions._base import Function, Sizes, Weighted
from torchpd.functions._projections import Axes, onto_balls, onto_l1_ball, sample_axes


class Grouped(Weighted):
    """A weighted function of the Euclidean norms of groups of entries."""

    def _axes(self, x: Tensor) -> Axes:
        return ()

    def _lengths(self, x: Tensor) -> Tensor:
        axes = self._axes(x)
        return torch.linalg.vector_norm(x, dim=axes, keepdim=True) if axes else x.abs()

    def _per_group(self, name: str, x: Tensor) -> Tensor:
        """The field `name`, shaped like `x` with the grouped axes collapsed."""
        value, axes = getattr(self, name), self._axes(x)
        groups = x[tuple(slice(0, 1) if i in axes else slice(None) for i in range(x.ndim))]
        if isinstance(value, Tensor) and value.ndim < x.ndim:
            value = as_weight(name, value, groups.squeeze(axes))
            for axis in axes:
                value = value.unsqueeze(axis)
        return as_weight(name, value, groups)

    def fitted_to(self, x: Tensor) -> Self:
        return self._replace(**{name: self._per_group(name, x) for name in self._weights})

    def typical_sizes(self, x: Tensor) -> Sizes:
        return Sizes(slope=self._per_group("weight", x))


class GroupNorm(Grouped):
    batch_fields = ("weight",)

    def __call__(self, x: Tensor) -> Tensor:
        return total(self._per_group("weight", x) * self._lengths(x))

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        radius = per_sample(step, v) * self._per_group("weight", v)
        return v - onto_balls(v, radius, self._axes(v))

    def prox_conjugate(self, v: Tensor, step: Scalar) -> Tensor:
        return onto_balls(v, self._per_group("weight", v), self._axes(v))

    def project_domain(self, x: Tensor) -> Tensor:
        return x


class L1(GroupNorm):
    """`Σ weight·|x|`, for `x` `(B, ...)`. Its prox is soft thresholding.

    Args:
        weight: A non-negative number, `(B,)`, or a map that broadcasts against `x`.

    Example:
        >>> L1(0.5).prox(torch.tensor([[2.0, 0.25, -1.0]]), 1.0)
        tensor([[ 1.5000,  0.0000, -0.5000]])
    """

    is_entrywise = True


class L2(GroupNorm):
    """`weight·‖x‖₂`, not squared, over each sample of `x` `(B, ...)`.

    Args:
        weight: A non-negative number, or `(B,)`.
    """

    def _axes(self, x: Tensor) -> Axes:
        return sample_axes(x)


class L21(GroupNorm):
    """`Σ weight·‖x‖₂` over groups of entries of `x` `(B, ...)`: the group lasso, or isotropic TV.

    Args:
        weight: A non-negative number, `(B,)`, or a map that broadcasts against `x` without `dim`.
        dim: The axis or axes along which a group lies. By default it is axis 2, where `Gradient`
            puts its directions, or the last axis if `x` has at most three.
    """

    def __init__(self, weight: Scalar = 1.0, dim: int | Axes | None = None) -> None:
        super().__init__(weight)
        self.dim = dim

    def _axes(self, x: Tensor) -> Axes:
        return _resolve(min(2, x.ndim - 1) if self.dim is None else self.dim, x)


class Huber(Grouped):
    """`Σ weight·H(|x|)`, with `H(r) = r²/(2δ)` for `r ≤ δ` and `H(r) = r − δ/2` beyond.

    Args:
        delta: `δ`: a positive number, `(B,)`, or a map that broadcasts against `x` `(B, ...)`.
        weight: A non-negative number, `(B,)` or a map.
        dim: If given, `|x|` is the Euclidean norm along these axes, as in `L21`.
    """

    batch_fields = _weights = ("weight", "delta")

    def __init__(
        self, delta: Scalar = 1.0, weight: Scalar = 1.0, dim: int | Axes | None = None
    ) -> None:
        super().__init__(weight)
        self.delta, self.dim = check_sign("delta", delta, positive=True), dim

    @property
    def is_entrywise(self) -> bool:  # type: ignore[override]
        return self.dim is None

    def __call__(self, x: Tensor) -> Tensor:
        r, delta = self._lengths(x), self._per_group("delta", x)
        value = torch.where(r <= delta, r.square() / (2 * delta), r - delta / 2)
        return total(self._per_group("weight", x) * value)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        radius = per_sample(step, v) * self._per_group("weight", v)
        shrunk = v * (radius / (radius + self._per_group("delta", v)))
        return v - onto_balls(shrunk, radius, self._axes(v))

    def prox_conjugate(self, v: Tensor, step: Scalar) -> Tensor:
        weight = self._per_group("weight", v)
        shrunk = v / (weight + per_sample(step, v) * self._per_group("delta", v))
        return weight * onto_balls(shrunk, torch.ones_like(weight), self._axes(v))

    def gradient(self, x: Tensor) -> Tensor:
        delta = self._per_group("delta", x)
        return self._per_group("weight", x) / delta * onto_balls(x, delta, self._axes(x))

    def lipschitz(self, x: Tensor) -> Tensor:
        return largest(self._per_group("weight", x) / self._per_group("delta", x))

    def _axes(self, x: Tensor) -> Axes:
        return () if self.dim is None else _resolve(self.dim, x)


class LInf(Weighted):
    """`weight·max|x|`, over each sample of `x` `(B, ...)`.

    Args:
        weight: A non-negative number, or `(B,)`.
    """

    batch_fields = ("weight",)

    def __call__(self, x: Tensor) -> Tensor:
        return as_sample_weight("weight", self.weight, x).flatten() * largest(x)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        radius = per_sample(step, v) * as_sample_weight("weight", self.weight, v)
        return v - onto_l1_ball(v, radius)

    def prox_conjugate(self, v: Tensor, step: Scalar) -> Tensor:
        return onto_l1_ball(v, as_sample_weight("weight", self.weight, v))

    def typical_sizes(self, x: Tensor) -> Sizes:
        return Sizes(slope=as_sample_weight("weight", self.weight, x) / flat(x).shape[1])


class ElasticNet(Function):
    """`Σ l1·|x| + l2/2·|x|²`, for `x` `(B, ...)`.

    Args:
        l1: A non-negative number, `(B,)`, or a map that broadcasts against `x`.
        l2: Likewise. It is the modulus of strong convexity.
    """

    batch_fields = _weights = ("l1", "l2")
    is_entrywise = True

    def __init__(self, l1: Scalar = 1.0, l2: Scalar = 1.0) -> None:
        self.l1, self.l2 = check_sign("l1", l1), check_sign("l2", l2)

    def __call__(self, x: Tensor) -> Tensor:
        l1, l2 = self._coefficients(x)
        return total(l1 * x.abs() + l2 / 2 * squared(x))

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        (l1, l2), step = self._coefficients(v), per_sample(step, v)
        return (v - onto_balls(v, step * l1)) / (1 + step * l2)

    def convexity(self, x: Tensor) -> Tensor:
        return flat(self._coefficients(x)[1]).amin(1)

    def gradient_conjugate(self, y: Tensor) -> Tensor:
        l1, l2 = self._coefficients(y)
        return (y - onto_balls(y, l1)) / l2

    def typical_sizes(self, x: Tensor) -> Sizes:
        return Sizes(slope=self._coefficients(x)[0])

    def _coefficients(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return as_weight("l1", self.l1, x), as_weight("l2", self.l2, x)


def _resolve(dim: int | Axes, x: Tensor) -> Axes:
    axes = (dim,) if isinstance(dim, int) else tuple(dim)
    if any(not 0 < abs(axis) < x.ndim for axis in axes):
        raise ValueError(f"dim must name axes after the batch of {tuple(x.shape)}, got {dim}")
    return tuple(sorted(axis % x.ndim for axis in axes))
