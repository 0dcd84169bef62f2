"""Indicator functions of convex sets: zero inside, infinite outside."""

import math
from collections.abc import Mapping
from typing import ClassVar

import torch
from torch import Tensor

from torchpd._core.batch import Pair, Scalar, as_tensor, dot, norm, per_sample, ratio
from torchpd._core.checks import as_point, as_sample_weight, check_real, check_sign, check_value
from torchpd._core.devices import fails
from torchpd.functions._base import Function, Sizes
from torchpd.functions._projections import (
    magnitude,
    onto_balls,
    onto_l1_ball,
    sample_axes,
    simplex_threshold,
)

FAR = 1e15  # tuned: a larger bound stands for infinity, and says nothing of the problem's units


class Indicator(Function):
    """The indicator of a closed convex set. A subclass defines `project`.

    Its value `(B,)` is zero within rounding of the set, and infinite elsewhere.
    """

    _shortcuts: ClassVar[Mapping[str, tuple[str, ...]]] = {"prox_conjugate": ("project",)}

    def project(self, v: Tensor) -> Tensor:
        """The nearest point of the set, for each sample.

        Args:
            v: The point `(B, ...)` to project.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define project")

    def __call__(self, x: Tensor) -> Tensor:
        distance = norm(x - self.project(x))
        inside = distance <= torch.finfo(distance.dtype).eps ** 0.5 * norm(x)
        return torch.where(inside, torch.zeros_like(distance), torch.inf)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return self.project(v)

    def prox_conjugate(self, v: Tensor, step: Scalar) -> Tensor:
        step = per_sample(step, v)
        scaled = v / step
        # In this order the multiplier of an inactive constraint is exactly zero.
        return step * (scaled - self.project(scaled))

    def project_domain(self, x: Tensor) -> Tensor:
        return self.project(x)


class Box(Indicator):
    """The set `lower ≤ x ≤ upper`, for `x` `(B, ...)`.

    Args:
        lower: A number, or a tensor that broadcasts against `x`. None or `-inf` is no bound.
        upper: Likewise. None or `inf` is no bound.

    Example:
        >>> Box(0, 1).project(torch.tensor([[-1.0, 0.5, 2.0]]))
        tensor([[0.0000, 0.5000, 1.0000]])
    """

    batch_fields = _points = ("lower", "upper")
    is_entrywise = _allows_infinity = True

    def __init__(self, lower: Scalar | None = None, upper: Scalar | None = None) -> None:
        self.lower = -torch.inf if lower is None else check_value("lower", lower)
        self.upper = torch.inf if upper is None else check_value("upper", upper)
        try:
            crossed = self.lower > self.upper
        except RuntimeError as error:
            raise ValueError(f"lower and upper of a Box do not match: {error}") from None
        message = "a Box needs lower ≤ upper, but lower is above upper"
        if crossed is True or (isinstance(crossed, Tensor) and fails(crossed, message)):
            raise ValueError(message)

    def project(self, v: Tensor) -> Tensor:
        check_real("Box", v)
        lower, upper = as_point("lower", self.lower, v), as_point("upper", self.upper, v)
        # Unlike `clamp`, this gives each bound its gradient where the two are equal.
        return torch.where(v < lower, lower, torch.where(v > upper, upper, v))

    def as_box(self) -> Pair:
        return as_tensor(self.lower), as_tensor(self.upper)

    def typical_sizes(self, x: Tensor) -> Sizes:
        """The nearer bound that is not zero, and does not stand for infinity."""
        lower, upper = (as_point("a bound", bound, x).abs() for bound in (self.lower, self.upper))
        nearer = torch.minimum(*(torch.where(b > 0, b, torch.inf) for b in (lower, upper)))
        return Sizes(torch.where(nearer < FAR, nearer, 0))


class Equals(Indicator):
    """The set `x = target`. As `h` it is the constraint `Kx = target`.

    Args:
        target: A number, or a tensor that broadcasts against `x` `(B, ...)`.
    """

    batch_fields = _points = ("target",)
    is_entrywise = True

    def __init__(self, target: Scalar) -> None:
        self.target = check_value("target", target)

    def project(self, v: Tensor) -> Tensor:
        return as_point("target", self.target, v) + torch.zeros_like(v)

    def prox_conjugate(self, v: Tensor, step: Scalar) -> Tensor:
        return v - per_sample(step, v) * as_point("target", self.target, v)

    prox, project_domain = Indicator.prox, Indicator.project_domain

    def as_equality(self) -> Tensor:
        return as_tensor(self.target)

    def as_box(self) -> Pair | None:
        target = self.as_equality()
        return None if target.is_complex() else (target, target)


class Ball(Indicator):
    """The set `‖x − center‖_p ≤ radius`, for each sample of `x` `(B, ...)`.

    Args:
        radius: A non-negative number, or `(B,)`.
        center: A number, or a tensor that broadcasts against `x`.
        p: The norm: 1, 2 or `math.inf`.
    """

    _weights, _points = ("radius",), ("center",)
    batch_fields = ("radius", "center")

    def __init__(self, radius: Scalar = 1.0, center: Scalar = 0.0, p: float = 2) -> None:
        if p not in (1, 2, torch.inf):
            raise ValueError(f"p must be 1, 2 or math.inf, got {p!r}")
        self.radius, self.center = check_sign("radius", radius), check_value("center", center)
        self.p = p

    def project(self, v: Tensor) -> Tensor:
        radius = as_sample_weight("radius", self.radius, v)
        center = as_point("center", self.center, v)
        if self.p == 1:
            return center + onto_l1_ball(v - center, radius)
        return center + onto_balls(v - center, radius, sample_axes(v) if self.p == 2 else ())

    def typical_sizes(self, x: Tensor) -> Sizes:
        share = max(1, math.prod(x.shape[1:])) ** (-1 / self.p)
        radius = as_sample_weight("radius", self.radius, x)
        return Sizes(as_point("center", self.center, x).abs() + share * radius)


class Simplex(Indicator):
    """The set `x ≥ 0` with `Σx = total`, for each sample of `x` `(B, ...)`.

    Args:
        total: A non-negative number, or `(B,)`.
    """

    batch_fields = _weights = ("total",)

    def __init__(self, total: Scalar = 1.0) -> None:
        self.total = check_sign("total", total)

    def project(self, v: Tensor) -> Tensor:
        check_real("Simplex", v)
        return (v - simplex_threshold(v, as_sample_weight("total", self.total, v))).relu()


class HalfSpace(Indicator):
    """The set `Re⟨normal, x⟩ ≤ offset`, for each sample of `x` `(B, ...)`.

    Args:
        normal: A tensor that broadcasts against `x`.
        offset: A number, or `(B,)`.
    """

    _weights, _points = ("offset",), ("normal",)
    batch_fields = ("offset", "normal")

    def __init__(self, normal: Tensor, offset: Scalar = 0.0) -> None:
        self.normal, self.offset = check_value("normal", normal), check_value("offset", offset)

    def project(self, v: Tensor) -> Tensor:
        normal = as_point("normal", self.normal, v).expand_as(v)
        excess = dot(normal, v) - as_sample_weight("offset", self.offset, v).flatten()
        return v - per_sample(ratio(excess.relu(), dot(normal, normal)), v) * normal


class SecondOrderCone(Indicator):
    """`‖x[..., 1:]‖₂ ≤ x[..., 0]`: one cone along the last axis for each other index.

    `x` is `(B, ..., n)`.
    """

    batch_fields = ()

    def project(self, v: Tensor) -> Tensor:
        check_real("SecondOrderCone", v)
        height, base = v[..., :1], v[..., 1:]
        radius = magnitude(base, (-1,))
        edge = ((height + radius) / 2).relu()
        outside = radius > height
        factor = torch.where(outside, edge, 0) / radius
        return torch.where(outside, torch.cat([edge, factor * base], -1), v)
