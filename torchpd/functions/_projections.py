"""Projections that several functions share. All have finite gradients at their kinks."""

import torch
from torch import Tensor

from torchpd._core.batch import flat, safe_sqrt, smallest_square, squared

Axes = tuple[int, ...]


def sample_axes(x: Tensor) -> Axes:
    return tuple(range(1, x.ndim))


def magnitude(v: Tensor, axes: Axes = ()) -> Tensor:
    """The Euclidean norm of each group over `axes` (each entry if none), kept above zero."""
    return safe_sqrt(_squares(v, axes))


def _squares(v: Tensor, axes: Axes) -> Tensor:
    return squared(v).sum(axes, keepdim=True) if axes else squared(v)


def onto_balls(v: Tensor, radius: Tensor, axes: Axes = ()) -> Tensor:
    """Project each group onto its Euclidean ball. On the boundary it counts as outside."""
    if not axes and not v.is_complex():
        return torch.where(v.abs() >= radius, v.detach().sign() * radius, v)
    return v * shrinkage(_squares(v, axes), radius)


def shrinkage(squares: Tensor, radius: Tensor) -> Tensor:
    """The factor that takes a vector with the squared length `squares` onto its ball."""
    return (radius * squares.clamp(min=smallest_square(squares.dtype)).rsqrt()).clamp(max=1)


def simplex_threshold(v: Tensor, mass: Tensor) -> Tensor:
    """The `θ` of each sample with `Σ max(v − θ, 0) = mass`, shaped to broadcast against `v`."""
    ordered = flat(v).sort(dim=1, descending=True).values
    counts = torch.arange(1, ordered.shape[1] + 1, device=v.device)
    threshold = ((ordered.cumsum(1) - flat(mass)) / counts).max(dim=1).values
    return threshold.reshape(-1, *(1,) * (v.ndim - 1))


def onto_l1_ball(v: Tensor, radius: Tensor) -> Tensor:
    return v - onto_balls(v, simplex_threshold(v.abs(), radius).relu())
